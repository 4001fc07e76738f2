"""Conic programs."""
