"""Sums of terms, `f(x) + g(x) + Σ hᵢ(Kᵢx)`, by primal-dual splitting."""
