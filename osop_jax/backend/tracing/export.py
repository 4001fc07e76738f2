"""Tells `jax.export` how to serialise the package's pytrees."""

import contextlib
import itertools
import json
from typing import Any

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]

# A serialised program names the classes of its Solution, and must go on loading. So they keep these
# names wherever they live.
_LASTING_NAMES = {
    "admm.infeasibility.Certificate": "problems.two_block.infeasibility.Certificate",
    "admm.problem.ADMMSolution": "problems.two_block.problem.ADMMSolution",
    "composite.baselines.DRS": "methods.paper.plain.DRS",
    "composite.baselines.FBS": "methods.paper.plain.FBS",
    "composite.baselines.FISTA": "methods.paper.fista.FISTA",
    "composite.baselines.Momentum": "methods.paper.fista.Momentum",
    "composite.line_search.Anderson": "methods.paper.line_search.Anderson",
    "composite.line_search.PANOC": "methods.paper.line_search.PANOC",
    "composite.line_search.Search": "methods.paper.line_search.Search",
    "composite.method.Saved": "problems.composite.view.Saved",
    "composite.osop.OSDRS": "methods.paper.osop.OSDRS",
    "composite.osop.OSFBS": "methods.paper.osop.OSFBS",
    "composite.scaled_lbfgs.OSLBFGS": "methods.scaled_lbfgs.OSLBFGS",
    "core.optimizers.OptimizerState": "scaling.optimizers.OptimizerState",
    "operators.entrywise.Stack": "operators.stacking.Stack",
    "operators.filtering.Gradient": "operators.differences.Gradient",
    "programs.conic.problem.Certificate": "problems.conic.certificates.Certificate",
    "programs.conic.problem.ConicMemory": "problems.conic.problem.Kept",
    "programs.conic.problem.ConicSolution": "problems.conic.problem.ConicSolution",
    "programs.conic.weights.Memory": "methods.conic.weights.Memory",
    "programs.qp.penalties.Penalties": "methods.newton_admm.penalties.Penalties",
    "programs.qp.problem.Certificate": "problems.qp.certificates.Certificate",
    "programs.qp.problem.QPMemory": "problems.qp.problem.Kept",
    "programs.qp.problem.QPSolution": "problems.qp.problem.QPSolution",
    "programs.scaled.Scaling": "problems.qp.scaled.Scaling",
    "regression.problem.RegressionSolution": "problems.regression.problem.RegressionSolution",
    "terms.metric.Tuning": "splittings.primal_dual.metric.Tuning",
    "terms.problem.TermsSolution": "problems.terms.problem.TermsSolution",
    "terms.splitting.Pair": "splittings.primal_dual.base.Pair",
}

# Only these classes can be named in a serialised tree, so reading one imports and runs nothing.
_CLASSES: dict[str, type] = {}


def register_for_export(cls: type, data: list[str], fixed: list[str]) -> None:
    """Register a pytree class with these fields, and the named tuples so far, which it may hold.

    A class may gain fields at its end. In a tree from before that they are None, or, if they are
    static, have their defaults.
    """

    def build(aux_data: Any, children: Any) -> Any:
        node: Any = object.__new__(cls)
        vars(node).update(itertools.zip_longest(data, children))
        vars(node).update(zip(fixed, aux_data, strict=False))
        return node

    _CLASSES[_name(cls)] = cls
    # A name can be registered once. A class that a notebook defines again must still work.
    with contextlib.suppress(ValueError):
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=_name(cls),
            serialize_auxdata=lambda statics: json.dumps(_encode(statics)).encode(),
            deserialize_auxdata=lambda text: _decode(json.loads(text)),
            from_children=build,
        )
    for kind in tuple.__subclasses__():
        is_ours = kind.__module__.startswith(_PACKAGE) and hasattr(kind, "_fields")
        if is_ours and _name(kind) not in _CLASSES:
            _CLASSES[_name(kind)] = kind
            jax.export.register_namedtuple_serialization(kind, serialized_name=_name(kind))


def _name(cls: type) -> str:
    name = f"{cls.__module__}.{cls.__qualname__}"
    lasting = _LASTING_NAMES.get(name.removeprefix(f"{_PACKAGE}."))
    return name if lasting is None else f"{_PACKAGE}.{lasting}"


def _encode(value: Any) -> Any:
    """A static field in JSON's terms."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return list(map(_encode, value))
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if isinstance(value, type) and _name(value) in _CLASSES:
        return {"class": _name(value)}
    raise TypeError(
        f"{value!r} cannot be serialised. Build what holds it inside the exported function, and "
        "pass arrays in."
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if isinstance(value, dict):
        return np.dtype(value["dtype"]) if "dtype" in value else _CLASSES[value["class"]]
    return value
