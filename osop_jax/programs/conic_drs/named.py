from osop_jax.programs.conic_drs.method import conic_drs as conic_drs  # FORWARD
from osop_jax.programs.conic_drs.method import os_conic_drs as os_conic_drs  # FORWARD
