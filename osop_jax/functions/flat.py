from osop_jax.functions.templates import ArrayFunction as Flat  # noqa: F401  # FORWARD
from osop_jax.functions.templates import Entrywise as Entrywise  # FORWARD
from osop_jax.functions.templates import Homogeneous as Homogeneous  # FORWARD
from osop_jax.functions.templates import Set as Set  # FORWARD
from osop_jax.functions.templates import is_negligible as is_negligible  # FORWARD
from osop_jax.functions.templates import is_within as is_within  # FORWARD
from osop_jax.functions.templates import with_fields as with_fields  # FORWARD
from osop_jax.functions.templates import zero_like as zero_like  # FORWARD
