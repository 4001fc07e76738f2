from osop_jax.linalg.gram import slots_of as slots_of  # FORWARD
from osop_jax.linalg.gram import suits_pairs as suits_pairs  # FORWARD
from osop_jax.linalg.sparse_matrix import streamed as streamed  # FORWARD
from osop_jax.linalg.sparse_matrix import with_reverse_mode as with_reverse_mode  # FORWARD
