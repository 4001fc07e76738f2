"""Run by test_sharding.py: alone with four devices, or as `ADDRESS RANK` with two of the four."""

import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import multihost_utils
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import optimize

import osop_jax as osop

RNG = np.random.default_rng(0)
ROWS = 4096
A, B = RNG.normal(size=(ROWS, 150)), RNG.normal(size=ROWS)
SMALL, TAUS = A[:20, :5], np.linspace(0.5, 4, 8)
COLLECTIVE = re.compile(r" = (.*?) (all-\w+|collective-\w+|reduce-scatter)(?:-start)?\(")


def spread(mesh, array):
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, P("d")), array.__getitem__)


def check(function, sharded, mesh, *data):
    """Compare with one device, and return the sizes of all that the devices exchange."""
    arguments = [spread(mesh, array) for array in data]
    program = jax.jit(sharded).lower(*arguments).compile()
    found = multihost_utils.process_allgather(program(*arguments), tiled=True)
    for ours, alone in zip(found, jax.jit(function)(*data), strict=True):
        assert np.any(alone)
        np.testing.assert_allclose(ours, alone, rtol=1e-4, atol=1e-6)
    return exchanges(program)


def exchanges(program):
    return [
        (kind, math.prod(map(int, filter(None, shape.split(",")))))
        for shapes, kind in COLLECTIVE.findall(program.as_text())
        for shape in re.findall(r"\[([\d,]*)\]", shapes)
    ]


def check_rows(mesh, function):
    exchanged = check(function, function, mesh, A, B)
    assert {kind for kind, _ in exchanged} == {"all-reduce"}, exchanged
    assert max(size for _, size in exchanged) <= A.shape[1] ** 2 + 2 * A.shape[1] + 1, exchanged


def lasso(A, b):
    def value(tau):
        fit = osop.solve_lasso(A, b, tau, fit_intercept=True, tol=1e-10)
        return fit.x @ fit.x, fit.x

    return jax.grad(value, has_aux=True)(30.0)


def logistic(A, b):
    return (osop.solve_logistic(A, b > 0, 0.005, tol=1e-10).x,)


def composite(A, b):
    f = osop.functions.huber(A, b)
    return (osop.solve(f, osop.functions.l1(30.0), jnp.zeros(A.shape[1])).x,)


def picture(b):
    def value(weight):
        terms = [(osop.functions.group_l2(weight, axis=0), osop.operators.gradient(b.shape))]
        misfit = osop.functions.shifted(osop.functions.squared_l2(), b)
        x = osop.solve(misfit, None, b, terms=terms, tol=1e-9).x
        return jnp.sum(x**2), x

    return jax.grad(value, has_aux=True)(0.1)


def check_picture(mesh):
    """Neighbours exchange rows, and all devices exchange numbers. None gathers the picture."""
    b = A[:128, :96]
    exchanged = check(picture, picture, mesh, b)
    assert max(size for _, size in exchanged) <= 4 * b.shape[1], set(exchanged)


def check_program(mesh, is_sparse, is_eager):
    """A packing LP by `os_pdhg`. The devices exchange vectors, and no entries."""
    m, n = 96, 160
    rng = np.random.default_rng(1)
    matrix = rng.random((m, n)) * (rng.permutation(m * n).reshape(m, n) % 2)
    q, u = -rng.random(n), 1 + rng.random(m)
    rows = spread(mesh, matrix)
    if is_sparse:
        parts = matrix[matrix != 0], np.argwhere(matrix)
        rows = BCOO(tuple(spread(mesh, part) for part in parts), shape=(m, n))
    arguments = rows, spread(mesh, u)

    def solve(A, u, method="os_pdhg", **options):
        solution = osop.solve_qp(None, q, A, u=u, lb=0, method=method, **options)
        return solution.status, solution.x

    if is_eager:  # Processes are slow to exchange, so a few slices must do.
        found = solve(*arguments, method=None, max_iter=100)  # Sharded entries are not factored.
        expected = solve(matrix, u, max_iter=100)
    else:
        program = jax.jit(solve).lower(*arguments).compile()
        sizes = [size for _, size in exchanges(program)]
        assert sizes and max(sizes) <= 2 * (m + n), set(exchanges(program))
        found = program(*arguments)
        expected = osop.Status.SOLVED, optimize.linprog(q, matrix, u).x
    status, x = multihost_utils.process_allgather(found, tiled=True)
    assert status == expected[0] and np.any(x)
    np.testing.assert_allclose(x, expected[1], atol=1e-5)


@jax.vmap
@jax.value_and_grad
def member(tau):
    x = osop.solve_lasso(SMALL, B[:20], tau, tol=1e-10).x
    return osop.solve_qp(jnp.eye(5), -x, np.ones((1, 5)), tau, tau, lb=0, tol=1e-9).x[0] + x.sum()


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    explicit = jax.make_mesh((4,), ("d",), (AxisType.Explicit,))
    automatic = jax.make_mesh((4,), ("d",), (AxisType.Auto,))

    def by_device(function, **options):
        return jax.shard_map(function, mesh=explicit, in_specs=P("d"), out_specs=P("d"), **options)

    check_rows(explicit, lasso)
    assert check(member, by_device(member, check_vma=False), explicit, TAUS) == []
    if sys.argv[1:]:
        check_program(automatic, is_sparse=True, is_eager=True)
    else:
        check_program(automatic, is_sparse=False, is_eager=False)
        with osop.route_for("gpu"):
            check_program(explicit, is_sparse=True, is_eager=False)
        check_rows(automatic, logistic)
        check_rows(explicit, composite)
        check_picture(automatic)
        with pytest.raises(ValueError, match="check_vma=False"):
            jax.jit(by_device(member))(spread(explicit, TAUS))
    print(f"checked on {jax.device_count()} devices")


if __name__ == "__main__":
    main()
