"""The default method for conic programs."""
