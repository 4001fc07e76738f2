"""The default method for quadratic programs."""
