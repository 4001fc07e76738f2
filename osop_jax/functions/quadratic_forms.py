from osop_jax.functions.quadratics import Spectrum as Spectrum  # FORWARD
from osop_jax.functions.quadratics import can_factor as can_factor  # FORWARD
from osop_jax.functions.quadratics import is_semidefinite as is_semidefinite  # FORWARD
from osop_jax.functions.quadratics import scale_rows as scale_rows  # FORWARD
from osop_jax.linalg.matrices import SymmetricPart as SymmetricPart  # FORWARD
