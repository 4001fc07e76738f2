"""Sparse regressions, and their paths.

A solve passes between `problem`, which tests a point by the duality gap of `objective`, and
`method`, which takes a `newton` step on a `working_set`. That step's `model` is solved by `pivots`
on a CPU and by `douglas_rachford` on a GPU, or by `os_lbfgs` if it has groups or is too large to
store. Derivatives rest on the `support`.

All of that sees one real vector: `outputs` lays out several outputs or complex ones, and `blocks`
says which entries share a norm. A loss is a `RegressionLoss`, and a penalty that is not a norm is a
`Concave`, both in `functions`.
"""
