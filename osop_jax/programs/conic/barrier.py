"""Newton's step towards the central path of the homogeneous embedding (Mehrotra's method).

The embedding is that of P. J. Goulart and Y. Chen, "Clarabel: an interior-point solver for conic
programs with quadratic objectives", 2024. It does not change if all its unknowns are scaled alike,
so each step ends by scaling `τ` back to 1. A direction is then found as a change of `τ` times the
point, plus a rest. Written so, no equation subtracts large terms to get a small one.

The same Newton system finds the central point that `smoothing=κ` asks for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import select
from osop_jax.cones.base import Move
from osop_jax.cones.geometry import geometry_of, padded
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.conic import newton_system
from osop_jax.programs.conic.form import LARGE, ConicForm, Point, natural_unit
from osop_jax.programs.data import Data
from osop_jax.programs.derivative import BlockSolve, as_kernel
from osop_jax.programs.scaled import PrimalDual, ScaledProgram, Scaling

_TO_THE_BOUNDARY = 0.99  # The customary share of the longest step.
_TRUSTED = 0.3  # A predictor that is shorter says little about the curvature of the path.
_MAX_SOLVES = 8  # A sound factor gains several digits a pass, and a flat direction takes three.
_KEPT_PASSES = 3
_ASTRAY = 1e-2  # With a larger error, refinement goes on even after a pass that gained little.

_MOST_CENTRING_STEPS = 80  # It takes about ten, and never ends with no central point.
_FALL = 0.2  # What a step aims to leave of the gap, until that is the one wanted.
_CENTRING_REACH = 0.9  # The point is to end well centred, so it keeps its distance.


class Interior(NamedTuple):
    """A point inside the cones, and the embedding's `κ`, which grows if there is no solution."""

    point: Point
    kappa: Array


def enter(program: ConicForm, point: Point, distance: Array) -> Interior:
    """Move a point of the cones into their interior."""
    geometry = program.geometry
    shift = distance * geometry.centre(point.x.dtype)
    s = point.s + shift
    y = point.y + shift
    return Interior(Point(point.x, s, y), (s @ y + distance**2) / (geometry.degree + 1))


class Linearised:
    """The Newton system at an interior point, factored. `damping` adds to the factor's shift.

    Attributes:
        primal, dual: The point's residuals.
        point, inverse: Those of `Scaled`, as padded vectors.
        gap: `sᵀy`.
    """

    def __init__(
        self,
        program: ConicForm,
        at: Point,
        regularisation: tuple[float, float] | None = None,
        damping: Any = 0,
    ) -> None:
        self.program = program
        self.at = at
        geometry = program.geometry
        self.scalings = geometry.scale(at.s, at.y)
        self.roots = [scaled.root for scaled in self.scalings]
        self.point = padded([scaled.point for scaled in self.scalings])
        self.inverse = padded([scaled.inverse for scaled in self.scalings])
        self.gap = at.s @ at.y
        self.primal, self.dual = program.residuals(at)
        self.scaled_primal = geometry.apply(self.roots, self.primal)
        self.is_equality = jnp.arange(self.point.size) < program.cones.zero
        shift: Any
        shift, softness = regularisation or program.solver.regularisation
        if regularisation is None:
            # A variable that is far out and feels little force also has little curvature.
            shift = shift / jnp.maximum(natural_unit(at.x, program.forces(at), LARGE), 1) ** 2
        self.system = newton_system.factor(program, self.roots, shift + damping, 1 / softness)

    def softness(self, z: Array) -> Array:
        """The diagonal block of the system, times `z`."""
        return jnp.where(self.is_equality, 0, z)

    def solve(self, share: Any, excess: Array) -> tuple[Array, Array]:
        """The `x` and `z` that remove a share of the residuals, and `excess` from `T s + T⁻ᵀy`."""
        r = -share * self.dual
        t = excess - share * self.scaled_primal
        n = r.size
        rows = self.system.rows
        mu = self.gap / (self.program.geometry.degree + 1)
        # An error whose effect is far below the gap harms nothing, however small the residual is.
        r_size, x_size = fold([r, self.at.x])
        r_size += jnp.minimum(mu, 1) / jnp.maximum(x_size / LARGE, 1)
        t_size = fold([t])[0] + jnp.minimum(mu, 1)

        def correct(left: Array) -> tuple[Array, Array]:
            x, z = self.system.solve(r_size * left[:n], t_size * left[n:])
            on_columns = self.program.Q.apply(x) + rows.apply_transpose(z)
            on_rows = rows.apply(x) - self.softness(z)
            return jnp.append(x, z), jnp.append(on_columns / r_size, on_rows / t_size)

        found = _refined(correct, jnp.append(r / r_size, t / t_size))
        return found[:n], found[n:]

    def change(self, share: Any, x: Array, z: Array) -> Point:
        """The change of the point that goes with a solution."""
        program = self.program
        s = jnp.where(program.is_equality, 0, -share * self.primal - program.A.apply(x))
        return Point(x, s, program.geometry.transposed(self.roots, z))


class _Refinement(NamedTuple):
    """A solution, what it leaves of the right side, and the last corrections and their images."""

    found: Array
    left: Array
    corrections: Array
    images: Array
    error: Array
    solves: Array
    again: Array


def _refined(correct: Callable[[Array], tuple[Array, Array]], b: Array) -> Array:
    """Solve by conjugate residuals. `correct` gives a rough solution, and the matrix times it.

    Along a ray, or towards a far solution, the curvature is less than the factor's regularisation
    and rounding. Plain refinement then creeps, where this finds the length of the step.
    """
    enough = epsilon(b) ** 0.3

    def refine(old: _Refinement) -> _Refinement:
        correction, image = correct(old.left)
        overlaps = old.images @ image
        correction -= overlaps @ old.corrections
        image -= overlaps @ old.images
        square, reach = fold(sums=[image**2, image * old.left])
        length = divide(reach, square)
        left = old.left - length * image
        (error,) = fold([left])
        gains = (error < old.error / 2) | (error > _ASTRAY)
        oldest = jnp.arange(_KEPT_PASSES)[:, None] == old.solves % _KEPT_PASSES
        scale = divide(1, jnp.sqrt(square))
        return _Refinement(
            found=old.found + length * correction,
            left=left,
            corrections=jnp.where(oldest, scale * correction, old.corrections),
            images=jnp.where(oldest, scale * image, old.images),
            error=error,
            solves=old.solves + 1,
            again=(error > enough) & gains & (old.solves < _MAX_SOLVES),
        )

    none = jnp.zeros((_KEPT_PASSES, b.size), b.dtype)
    untried = jnp.full((), jnp.inf, b.dtype), jnp.int32(1), jnp.bool_(True)
    first = _Refinement(jnp.zeros_like(b), b, none, none, *untried)
    return lax.while_loop(lambda at: at.again, refine, first).found


class _Direction(NamedTuple):
    """A direction, and what the next one should aim at.

    Attributes:
        rest: The change of the point, less `tau` times the point.
        length: The longest step inside the cones, up to 1.
        correction, kappa_correction: Mehrotra's terms of second order.
    """

    rest: Point
    tau: Array
    kappa: Array
    length: Array
    correction: Array
    kappa_correction: Array


def step(newton: Linearised, kappa: Array, cautious: Array) -> tuple[Interior, Array]:
    """Return the next point, and the length of the step to it.

    Args:
        cautious: Whether to aim nearer to the central path, as after a short step.
    """
    at = newton.at
    geometry = newton.program.geometry
    total = newton.gap + kappa
    mu = total / (geometry.degree + 1)

    def effect_on_gap(x: Array, z: Array) -> Array:
        return newton.dual @ x - newton.scaled_primal @ z

    def direction(trip: Array, carry: tuple[Any, _Direction]) -> tuple[Any, _Direction]:
        """The first trip only solves for the change with `τ`, so one solve is compiled for all."""
        per_tau, last = carry
        centring = (1 - last.length) ** jnp.where(cautious, 1, 3)
        trust = jnp.where(cautious, 0, jnp.minimum(last.length / _TRUSTED, 1))
        excess = newton.point - centring * mu * newton.inverse + trust * last.correction
        kappa_excess = kappa - centring * mu + trust * last.kappa_correction
        share = 1 - centring
        x, z = newton.solve(share, jnp.where(trip == 0, 2, 1) * excess)

        def combined(_: _Direction) -> _Direction:
            wanted = kappa_excess + newton.point @ excess - share * total
            tau = (wanted - effect_on_gap(x, z)) / (effect_on_gap(*per_tau) - total)
            whole = z + tau * per_tau[1]
            rest = newton.change(share + tau, x + tau * per_tau[0], whole)
            d_kappa = -kappa_excess - kappa * tau
            move = Move(rest.s + tau * at.s, rest.y + tau * at.y, whole + tau * newton.point)
            rate, correction = geometry.follow(newton.scalings, move)
            rate = jnp.maximum(rate, jnp.maximum(-tau, -d_kappa / kappa))
            length = 1 / jnp.maximum(rate, 1)
            return _Direction(rest, tau, d_kappa, length, correction, tau * d_kappa)

        return select(trip == 0, (x, z), per_tau), when(trip > 0, combined, last)

    # The predictor is what the corrector would be after a whole step without curvature.
    zero = jnp.zeros_like(mu)
    straight = _Direction(at, zero, zero, zero + 1, jnp.zeros_like(newton.point), zero)
    _, found = lax.fori_loop(0, 3, direction, ((at.x, newton.point), straight))
    length = _TO_THE_BOUNDARY * found.length
    tau = 1 + length * found.tau
    point = Point(*(v + length / tau * dv for v, dv in zip(at, found.rest, strict=True)))
    return Interior(point, (kappa + length * found.kappa) / tau), length


class Centre(NamedTuple):
    """A `smoothing.Centre`, which holds every row of the cones."""

    sides: Array
    found: Array

    def slack(self, data: Data, units: Scaling, y: Array, kappa: Array) -> Array:
        # The barrier has no units, but its powers of `y` stay in range only in equilibrated ones.
        scaled = y[: data.cones.size] * units.cost / units.rows
        return kappa * units.cost * geometry_of(data.cones).shadow(scaled) / units.rows

    def solve(self, program: ScaledProgram, point: PrimalDual, kappa: Array) -> BlockSolve:
        form = ConicForm.of_view(program)
        geometry = form.geometry
        m = form.cones.size
        at = Point(point.x, kappa * geometry.shadow(point.y[:m]), point.y[:m])
        delta = newton_system.regularisation(kappa)
        newton = Linearised(form, at, (delta, delta))

        def solve(r: Array, t: Array) -> tuple[Array, Array]:
            t = geometry.apply(newton.roots, t[:m])
            x, z = newton_system.solve_symmetric(form, newton.system, newton.softness, r, t)
            return x, form.stacked(geometry.transposed(newton.roots, z))

        return solve


def find_centre(
    program: ScaledProgram, start: PrimalDual, kappa: Array, wanted: Array
) -> tuple[PrimalDual, Centre]:
    """Return the central point, or any interior one if none is found. All is equilibrated."""
    form = ConicForm.of_view(program)
    solution = form.point(*start)
    centre, found = as_kernel(form, _search)(form, solution, kappa, wanted)
    # The condition must be finite even where it is not used.
    y = jnp.where(found, centre.y, form.geometry.centre(kappa.dtype))
    sides = form.stacked(jnp.ones(y.size, jnp.int8))
    return PrimalDual(jnp.where(found, centre.x, 0), form.stacked(y)), Centre(sides, found)


class _Search(NamedTuple):
    """The next point to try, and the best so far with its error."""

    trial: Point
    best: Point
    error: Array
    steps: Array
    again: Array


def _search(
    program: ConicForm, solution: Point, kappa: Array, wanted: Array
) -> tuple[Point, Array]:
    """Return the central point at `kappa`, and whether it was found."""
    geometry = program.geometry
    eps = epsilon(kappa)
    enough = eps**0.3  # The rounding of a slack grows as κ shrinks, so few digits are required.

    def search(old: _Search) -> _Search:
        at = old.trial
        newton = Linearised(program, at)
        off_centre, primal, dual, size = fold(
            [newton.point - kappa * newton.inverse, newton.primal, newton.dual, at.x]
        )
        # A residual counts against κ, which the smallest slacks are about, or against rounding.
        scale = jnp.minimum(kappa, 1) + eps**0.6 * (1 + size)
        error = jnp.maximum(off_centre / jnp.sqrt(kappa), jnp.maximum(primal, dual) / scale)
        target = jnp.maximum(kappa, _FALL * newton.gap / max(geometry.degree, 1))
        x, z = newton.solve(1, newton.point - target * newton.inverse)
        change = newton.change(1, x, z)
        rate, _ = geometry.follow(newton.scalings, Move(change.s, change.y, z))
        whole = (rate <= 1) & (error < 0.5)  # So near, Newton's method needs no damping.
        length = jnp.where(whole, 1, _CENTRING_REACH / jnp.maximum(rate, 1))
        trial = Point(*(v + length * dv for v, dv in zip(at, change, strict=True)))
        settled = (error <= eps**0.7) | ((old.error <= enough) & (error > old.error / 2))
        again = ~settled & jnp.isfinite(error) & (old.steps < _MOST_CENTRING_STEPS)
        best, error = select(error < old.error, (at, error), (old.best, old.error))
        return _Search(trial, best, error, old.steps + 1, again)

    start = enter(program, solution, jnp.sqrt(kappa)).point
    first = _Search(start, start, jnp.full_like(kappa, jnp.inf), jnp.int32(0), wanted)
    last = lax.while_loop(lambda at: at.again, search, first)
    return last.best, last.error <= enough
