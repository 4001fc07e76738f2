"""Readers for problem files: MPS and QPS, the Maros-Mészáros ``.mat`` layout, SDPA, CBF and LIBSVM.

Each unpacks gzip, bzip2 and xz, finds the text encoding, and returns float64 NumPy and SciPy data.
"""

from osop_jax.io.cbf import read_cbf
from osop_jax.io.detect import read
from osop_jax.io.libsvm import read_libsvm
from osop_jax.io.mat import read_mat
from osop_jax.io.mps import read_mps
from osop_jax.io.problems import ConicProgram, Dataset, QuadraticProgram
from osop_jax.io.sdpa import read_sdpa
from osop_jax.io.source import MAX_BYTES, MAX_INDEX, FormatError

__all__ = [
    "MAX_BYTES",
    "MAX_INDEX",
    "ConicProgram",
    "Dataset",
    "FormatError",
    "QuadraticProgram",
    "read",
    "read_cbf",
    "read_libsvm",
    "read_mat",
    "read_mps",
    "read_sdpa",
]
