"""Lasso and ℓ1-logistic regression."""
