"""Lasso and ℓ1-logistic regression, and their paths."""
