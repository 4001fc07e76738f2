"""Smooth `f` plus proximable `g`."""
