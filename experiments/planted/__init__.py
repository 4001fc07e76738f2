"""Seeded families of problems whose answers are known."""
