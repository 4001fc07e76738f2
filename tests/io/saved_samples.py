"""What the files in `saved/` hold. Every release must go on reading all of them.

`python -m tests.io.saved_samples` writes the files that the present format version lacks. It never
touches one that exists. So add samples here, and change none.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import scaling
from osop_jax.core.recipes import FACTORIES
from osop_jax.io.archive import VERSION

FOLDER = Path(__file__).parent / "saved"

DIAGONAL = np.array([1.25, 1.5])
# Settings for each factory, none of them its default.
SETTINGS = {
    "aadmm": {"gamma": 2.0, "relaxation": 1.5, "period": 7, "correlation": 0.3},
    "admm": {"gamma": 2.0, "relaxation": 1.5},
    "anderson": {"memory": 3, "gamma": 0.1, "shrink": 0.5, "regularization": 1e-6},
    "chambolle_pock": {"tau": 0.1, "relaxation": 1.5},
    "condat_vu": {"tau": 0.1, "sigma": 0.2},
    "conic_drs": {"weights": "scs", "preconditioner": DIAGONAL, "anderson": True},
    "davis_yin": {"gamma": 0.1, "relaxation": 1.5},
    "drs": {"gamma": 0.1},
    "fast_admm": {"gamma": 2.0, "restart": 0.9},
    "fbs": {"gamma": 0.1},
    "fista": {"restart": True, "gamma": 0.1},
    "os_aadmm": {"preconditioner": scaling.scalar(0.7, 1.2), "period": 7, "safeguards": False},
    "os_admm": {"preconditioner": scaling.dense(0.5), "beta": 0.1, "hypergradient": "efficient"},
    "os_conic_drs": {"learning_rate": 0.5, "preconditioner": DIAGONAL, "finish": False},
    "os_drs": {"preconditioner": np.diag(DIAGONAL), "restart": 9, "safeguards": False},
    "os_fast_admm": {"preconditioner": DIAGONAL, "restart": 0.9, "learning_rate": 0.1},
    "os_fbs": {"preconditioner": scaling.diagonal(0.5, np.inf), "gamma": 0.1, "beta": 0.5},
    "os_lbfgs": {"memory": 4, "gamma": 0.1, "free_set": False, "preconditioner": DIAGONAL},
    "os_newton_admm": {"learning": False, "anderson": True, "preconditioner": DIAGONAL},
    "os_pdhg": {"learning_rate": 0.5, "preconditioner": np.array([1.25, 1.5, 2.0])},
    "os_primal_dual": {"per_block": False, "preconditioner": (2.0, DIAGONAL)},
    "os_prox_newton": {"memory": 4, "learning_rate": 0.1, "preconditioner": DIAGONAL},
    "os_rb_admm": {"gamma": 2.0, "period": 7, "ratio": 5.0, "factor": 3.0},
    "os_secant_admm": {"preconditioner": 1.5, "gamma": 2.0, "learning_rate": 0.1},
    "os_weighted_admm": {"gamma": 2.0, "weight_rate": 0.5, "restarts": False},
    "panoc": {"memory": 3, "gamma": 0.1, "shrink": 0.25, "decrease": 0.25},
    "pd3o": {"sigma": 0.2, "relaxation": 1.5},
    "pdhg": {},
    "rb_admm": {"relaxation": 1.5, "ratio": 5.0, "factor": 3.0, "safeguards": False},
}
# What `osop.learn` returns, for one row and two variables.
LESSON = {
    "rho": np.array([2.0, 0.1, 0.2]),
    "relaxation": np.full(3, 1.5),
    "epochs": 4,
    "variables": 2,
}
SETTINGS |= {"learned_qp": LESSON, "learned_conic": LESSON}
METHODS = {name: functools.partial(FACTORIES[name], **SETTINGS[name]) for name in SETTINGS}

A = np.diag([2.0, 1.0])
B = np.array([3.0, -1.0])
LASSO = [1.375, -0.5]
Q = np.diag([2.0, 4.0])
COSTS = np.array([-6.0, -4.0])
ROW = np.ones((1, 2))
QP = [2.0, 0.5]


def composite(**options):
    return osop.solve(fn.least_squares(A, B), fn.l1(0.5), np.zeros(2), **options)


def tree(**options):
    def f(x):
        return jnp.sum((x["a"] - B) ** 2) + (x["b"][0] - 2) ** 2

    x0 = {"a": np.zeros(2), "b": (np.zeros(()),)}
    return osop.solve(f, fn.l1(1.0), x0, history="full", max_iter=20, **options)


def lasso(**options):
    return osop.solve_lasso(A, B, 0.5, **options)


def qp(**options):
    return osop.solve_qp(Q, COSTS, ROW, u=2.5, **options)


def batch_in_float32(init=None):
    def member(u, init):
        data = (v.astype(np.float32) for v in (Q, COSTS, ROW))
        return osop.solve_qp(*data, u=u, init=init, working_dtype=np.float32)

    return jax.vmap(member)(np.float32([2.5, 1.75]), init)


def two_block(**options):
    return osop.solve_admm(fn.least_squares(A, B), fn.l1(0.5), np.eye(2), **options)


def terms(**options):
    penalty = fn.l1(0.5), np.eye(2)
    return osop.solve(fn.least_squares(A, B), None, np.zeros(2), terms=[penalty], **options)


def complex_lasso(**options):
    return osop.solve_lasso(A, 1j * B, 0.5, **options)


def conic(**options):
    return osop.solve_conic(Q, COSTS, ROW, [2.5], {"l": 1}, **options)


# Each solve, with the entries of its `x`.
SOLVES = {
    "composite": (composite, LASSO),
    "panoc": (functools.partial(composite, method="panoc"), LASSO),
    "fista": (functools.partial(composite, method="fista"), LASSO),
    "tree": (tree, [2.5, -0.5, 1.5]),
    "lasso": (lasso, LASSO),
    "qp": (qp, QP),
    "pdhg": (functools.partial(qp, method="os_pdhg"), QP),
    "soft_qp": (functools.partial(qp, penalty=1.0), [2.5, 0.75]),
    "batch": (batch_in_float32, [*QP, 1.5, 0.25]),
    "two_block": (two_block, LASSO),
    "conic": (conic, QP),
    "terms": (terms, LASSO),
    "complex": (complex_lasso, 1j * np.array(LASSO)),
}


def write_missing():
    makers = {f"method_{name}": make for name, make in METHODS.items()}
    makers |= {f"solution_{name}": solve for name, (solve, _) in SOLVES.items()}
    folder = FOLDER / f"version_{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in makers.items():
        path = folder / f"{name}.osop"
        if not path.exists():
            osop.save(path, make())
            print("wrote", path.name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_missing()
