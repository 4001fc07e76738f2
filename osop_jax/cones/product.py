"""A product of cones."""

import dataclasses
import functools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import ByValue, is_traced, pytree, static
from osop_jax.cones.base import Group, Linear, project
from osop_jax.cones.custom import Cone, Custom
from osop_jax.cones.exponential import Exponential
from osop_jax.cones.polyhedral import Nonnegative, Zero
from osop_jax.cones.power import Power
from osop_jax.cones.psd import MAX_PSD_ORDER, Semidefinite, length_of
from osop_jax.cones.second_order import SecondOrder
from osop_jax.core.arrays import as_vector, float_dtype
from osop_jax.functions.base import full_precision

_SCS_KEYS = {
    "z": "zero",
    "l": "nonnegative",
    "q": "second_order",
    "s": "psd",
    "cs": "complex_psd",
    "ep": "exponential",
    "ed": "dual_exponential",
    "p": "power",
}
_LISTS_OF_SIZES = ("second_order", "psd", "complex_psd")
_BOX_ADVICE = "Write a box as non-negative rows."
_UNSUPPORTED_KEYS = {
    "bl": _BOX_ADVICE,
    "bu": _BOX_ADVICE,
    "bsize": _BOX_ADVICE,
    "pnd": "Write it with power cones of three rows.",
}


@pytree
class Cones(ByValue):
    """A product of cones, whose rows come in the order of these arguments, as in SCS.

    It holds no arrays: it can be hashed, and passed to a jitted function as it is.

    Args:
        zero: The number of rows with `s = 0`.
        nonnegative: The number of rows with `s ≥ 0`.
        second_order: The size of each cone `(t, x)` with `‖x‖ ≤ t`.
        psd: The order `n` of each positive semidefinite matrix, up to 4,000. It fills `n(n + 1)/2`
            rows with its lower triangle by columns, times √2 off the diagonal.
        complex_psd: The order `n` of each Hermitian one, as a keyword. It fills `n²` rows likewise,
            with a real and then an imaginary part for each entry off the diagonal.
        exponential: The number of cones `(x, y, z)` with `y·exp(x/y) ≤ z` and `y ≥ 0`.
        dual_exponential: The number of cones `(u, v, w)` with `−u·exp(v/u) ≤ e·w` and `u ≤ 0`.
        power: The exponent `α` of each cone `(x, y, z)` with `x^α·y^(1−α) ≥ |z|` and `x, y ≥ 0`.
            A negative exponent means the dual of the cone for `−α`.
        custom: Cones of your own, each an `osop_jax.cones.Cone`.

    Example:
        >>> import osop_jax as osop
        >>> cones = osop.Cones(nonnegative=2, second_order=[3])
        >>> [round(v, 4) for v in cones.project([-1.0, 1.0, 0.0, 3.0, 4.0]).tolist()]
        [0.0, 1.0, 2.5, 1.5, 2.0]
    """

    zero: int = static(default=0)
    nonnegative: int = static(default=0)
    second_order: Sequence[int] = static(default=())
    psd: Sequence[int] = static(default=())
    complex_psd: Sequence[int] = static(default=(), kw_only=True)
    exponential: int = static(default=0)
    dual_exponential: int = static(default=0)
    power: Sequence[float] = static(default=())
    custom: Sequence[Cone] = static(default=())

    def __post_init__(self) -> None:
        fields = vars(self)
        if is_traced(fields):
            raise TypeError(
                "The sizes and exponents of cones must be known before tracing. Make the `Cones` "
                "outside the transformed function, and pass it in or close over it."
            )
        for name in ("zero", "nonnegative", "exponential", "dual_exponential"):
            fields[name] = _count(fields[name], name)
        for name in _LISTS_OF_SIZES:
            sizes = (_count(size, name) for size in _listed(fields[name]))
            fields[name] = tuple(size for size in sizes if size)
        fields["power"] = tuple(map(_exponent, _listed(self.power)))
        fields["custom"] = tuple(map(_custom, _listed(self.custom)))
        if (largest := max(self.psd_orders, default=0)) > MAX_PSD_ORDER:
            raise ValueError(
                f"A PSD block of order {largest:,} is past the limit of {MAX_PSD_ORDER:,}: "
                "every iteration would decompose it. `psd` takes the order of each matrix, and not "
                "its number of rows. Split a sparse block into smaller ones."
            )

    @property
    def size(self) -> int:
        """The number of rows."""
        triples = self.exponential + self.dual_exponential + len(self.power)
        return self.psd_rows.stop + 3 * triples + sum(cone.size for cone in self.custom)

    @property
    def psd_orders(self) -> tuple[int, ...]:
        """The orders of the PSD blocks, real and then complex."""
        return *self.psd, *self.complex_psd

    @property
    def psd_rows(self) -> slice:
        """The rows that those blocks fill."""
        first = self.zero + self.nonnegative + sum(self.second_order)
        on_complex = sum(length_of(order, hermitian=True) for order in self.complex_psd)
        return slice(first, first + sum(map(length_of, self.psd)) + on_complex)

    @property
    def block_count(self) -> int:
        """The number of cones, where each zero or non-negative row counts as one."""
        counted = self.zero + self.nonnegative + self.exponential + self.dual_exponential
        return counted + sum(
            map(len, (self.second_order, self.psd_orders, self.power, self.custom))
        )

    @property
    def blocks(self) -> np.ndarray:
        """The index of the cone that each row belongs to."""
        lengths = np.concatenate([np.zeros(0, int), *(group.lengths for group in groups_of(self))])
        return np.repeat(np.arange(lengths.size, dtype=np.int32), lengths)

    def project(self, v: Any) -> Array:
        """The nearest point of the product. At a kink, its derivative is that of one side."""
        return _project(self, self._vector(v, "v"), dual=False)

    def project_dual(self, v: Any) -> Array:
        """The nearest point of the dual cone."""
        return _project(self, self._vector(v, "v"), dual=True)

    @full_precision
    def linearize(self, v: Any) -> Linear:
        """The Jacobian of `project` at `v`, as a cheap linear function.

        It is symmetric, with eigenvalues from 0 to 1. It takes `v` as a constant: for second
        derivatives, differentiate `project`.
        """
        v = lax.stop_gradient(jnp.asarray(self._vector(v, "v")))
        jacobians = [group.linearize(part) for group, part in _parts(self, v)]

        @full_precision
        def apply(direction: Any) -> Array:
            direction = jnp.asarray(as_vector(direction, "direction", v.size, v.dtype))
            pairs = zip(jacobians, _parts(self, direction), strict=True)
            return _joined([jacobian(part) for jacobian, (_, part) in pairs], direction)

        return apply

    def _vector(self, value: Any, name: str) -> Any:
        return as_vector(value, name, self.size, float_dtype(value))

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        return f"Cones({', '.join(f'{name}={value}' for name, value in values if value)})"


def as_cones(given: Cones | Mapping[str, Any]) -> Cones:
    """A `Cones`, from one or from SCS's dictionary (`z`, `l`, `q`, `s`, `cs`, `ep`, `ed`, `p`).

    Any other key is refused, unless its value names no cone.
    """
    if isinstance(given, Cones):
        return given
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`cones` must be an osop.Cones or a dictionary such as {{'l': 2, 'q': [3]}}, but is "
            f"{type(given).__name__}."
        )
    fields = {}
    for key, value in given.items():
        if key in _SCS_KEYS:
            fields[_SCS_KEYS[key]] = value
        elif key == "f" or _names_no_cone(key, value):
            continue
        elif key in _UNSUPPORTED_KEYS:
            raise ValueError(f"The cone {key!r} is not supported. {_UNSUPPORTED_KEYS[key]}")
        else:
            known = ", ".join(f"{short!r} ({name})" for short, name in _SCS_KEYS.items())
            raise ValueError(f"`cones` has the unknown key {key!r}. The keys are {known}.")
    if "f" in given:  # The name of `z` before SCS 3.
        fields["zero"] = _count(given.get("z"), "zero") + _count(given["f"], "zero")
    return Cones(**fields)


def _names_no_cone(key: str, value: Any) -> bool:
    """Whether an entry is None, empty, or sizes of 0. A box's bound of 0 is a real bound."""
    entries = _listed(value)
    if key in ("bl", "bu"):
        return not entries
    return all(isinstance(entry, numbers.Real) and entry == 0 for entry in entries)


@functools.lru_cache(maxsize=16)
def groups_of(cones: Cones) -> list[Group]:
    """The kinds that occur, in the order of their rows. Their index arrays are made once."""
    kinds: list[tuple[Any, ...]] = [
        (Zero, cones.zero),
        (Nonnegative, cones.nonnegative),
        (SecondOrder, cones.second_order),
        (Semidefinite, cones.psd),
        (functools.partial(Semidefinite, hermitian=True), cones.complex_psd),
        (Exponential, cones.exponential, cones.dual_exponential),
        (Power, cones.power),
        (Custom, cones.custom),
    ]
    return [kind(*arguments) for kind, *arguments in kinds if any(arguments)]


def _parts(cones: Cones, v: Array) -> list[tuple[Group, Array]]:
    groups = groups_of(cones)
    ends = np.cumsum([group.lengths.sum() for group in groups], dtype=int)
    return [(g, v[end - g.lengths.sum() : end]) for g, end in zip(groups, ends, strict=True)]


def _joined(parts: list[Array], like: Array) -> Array:
    return jnp.concatenate(parts) if parts else like


@functools.partial(jax.jit, static_argnames="dual")
def _project(cones: Cones, v: Array, dual: bool) -> Array:
    return _joined([project(group, dual, part) for group, part in _parts(cones, v)], v)


def _listed(value: Any) -> list[Any]:
    """The entries of a sequence or an array. One number or cone is a list of one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def _count(value: Any, name: str) -> int:
    number = value.tolist() if hasattr(value, "tolist") else value
    if number is None:
        return 0
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        wanted = "a list of sizes" if name in _LISTS_OF_SIZES else "one count"
        raise TypeError(f"`{name}` takes {wanted}, but got {value!r}.")
    if not (float(number).is_integer() and float(number) >= 0):
        raise ValueError(f"`{name}` takes whole numbers, 0 or more, but got {value!r}.")
    return int(float(number))


def _exponent(value: Any) -> float:
    number = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"`power` takes a list of exponents, but got {value!r}.")
    if not -1 <= float(number) <= 1:
        raise ValueError(
            f"`power` takes one exponent from -1 to 1 for each cone, but got {value!r}. A "
            "negative one means the dual cone."
        )
    return float(number)


def _custom(cone: Any) -> Cone:
    if not isinstance(cone, Cone) or not isinstance(cone, Hashable):
        raise TypeError(
            f"`custom` takes instances of osop_jax.cones.Cone that can be hashed, but got "
            f"{cone!r}. Subclass it as a frozen dataclass."
        )
    size = getattr(cone, "size", None)
    if not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"{type(cone).__name__}.size must be 1 or more, but is {size!r}.")
    return cone
