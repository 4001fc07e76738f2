"""Two terms tied by a linear constraint."""
