"""Benchmarks of each front door beside its peers."""
