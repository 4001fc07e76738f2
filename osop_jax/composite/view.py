from osop_jax.composite.method import Saved  # noqa: F401  # FORWARD
from osop_jax.composite.splitting import CompositeView as Terms  # noqa: F401  # FORWARD
from osop_jax.composite.splitting import Estimate  # noqa: F401  # FORWARD
