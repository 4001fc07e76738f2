"""The `solve*` functions: argument checks, and the default of each."""
