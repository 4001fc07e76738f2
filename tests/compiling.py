"""Most tests spend nearly all of their time in the compiler."""

import jax

from osop_jax.backend.compile import quick_options


def quick_jit(function, **options):
    """`jax.jit`, without the optimisations that take longer than a tiny program runs."""
    flags = quick_options() | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=flags, **options)


if __name__ == "__main__":
    # For XLA_FLAGS, which must name no option that this XLA has dropped.
    if "xla_cpu_use_fusion_emitters" in quick_options():
        print("--xla_cpu_use_fusion_emitters=false")
