"""Lasso and ℓ1-logistic regression, and their paths.

A solve passes between `problem`, which tests a point by the duality gap of `objective`, and
`method`, which takes a `newton` step on a `working_set`. That step's `model` is solved by `pivots`
on a CPU and by `douglas_rachford` on a GPU, or by `os_lbfgs` if it is too large to store.
Derivatives rest on the `support`.
"""
