"""Linear, quadratic and conic programs as one `Program`, with their methods.

A solve reads in this order. `problem` checks the `data`, whose constraints are a region, and
finds its units by `equilibration`. A `method` iterates on the `scaled` view. Each of its candidates
faces the tests of `kkt`, and if there seems to be no solution, the search for `certificates`. Then
come the `derivative`, or that of `smoothing`.

`qp` and `conic` hold what differs between the front doors: the result, the Newton system with its
barrier, and the default `method`. Both defaults begin with `douglas_rachford`. `pdhg` serves both,
with no factorisation.
"""
