from osop_jax.functions.norms import SliceBalls as SliceBalls  # FORWARD
from osop_jax.functions.norms import SliceNorms as SliceNorms  # FORWARD
