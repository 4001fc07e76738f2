"""Readiness for a GPU, and speed on one: `make bench-gpu`."""
