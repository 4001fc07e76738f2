"""Two terms tied by a linear constraint: the paper's OS-ADMM and its variants."""
