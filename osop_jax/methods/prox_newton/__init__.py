"""Proximal Newton steps for regressions, on models that `os_lbfgs` solves."""
