"""Numerical checks of a problem's dynamics, on seeded points of its box."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ttgc.arrays import Array, uniform
from ttgc.errors import InputError
from ttgc.model.cost import TURN
from ttgc.model.equilibrium import check_inside, probes_between
from ttgc.model.lqr import RiccatiError
from ttgc.sampling import describe_point
from ttgc.symbolic.tape import Tape

_NEGLIGIBLE = 1e-6  # of `extra` and its slope at rest, as a share of the typical running cost
_BEYOND = 2.0  # paths leave the domain, so `extra` must not be negative this much further out either
_STEP = 1e-5  # of the differences that give that slope, in half-widths


class Checked(Protocol):
    """The parts of a `Problem` that are checked."""

    states: tuple[str, ...]
    controls: tuple[str, ...]
    angles: tuple[str, ...]
    lower: Array
    upper: Array
    equilibrium: Array
    holding: Array
    limits: Array
    Q: Array
    R: Array
    input_tape: Tape
    semilinear_tape: Tape | None
    extra_tape: Tape | None
    not_affine: str | None

    def rates(self, states: Array, controls: Array) -> Array: ...
    @property
    def linearisation(self) -> tuple[Array, Array]: ...
    @property
    def weights(self) -> Array: ...
    @property
    def lqr(self) -> Array: ...


def probe_points(problem: Checked) -> Array:
    """The equilibrium, then interior points and corners in turn."""
    return np.vstack([problem.equilibrium, probes_between(problem.lower, problem.upper)])


def check_soundness(problem: Checked) -> None:
    """Raise InputError unless the dynamics are finite, the cost is sound, and the equilibrium can be held."""
    check_inside(problem.equilibrium, problem.states, problem.lower, problem.upper)
    for name, (low, high), held in zip(problem.controls, problem.limits, problem.holding):
        if not low < held < high:
            raise InputError(
                f"[bounds] {name}: [{low:g}, {high:g}] leaves no room beside the holding control {held:g}. "
                "Widen the range, or choose an [equilibrium] that needs a control inside it."
            )
    points = probe_points(problem)
    drift, B = problem.rates(points, problem.holding), problem.input_tape(points)
    _refuse(problem, points, ~np.isfinite(drift) | ~np.isfinite(B).all(axis=2), "the equation is NaN or infinite at")
    _refuse(problem, points, ~np.isfinite(problem.linearisation[0])[None].all(axis=2), "there is no derivative at")
    typical = np.median(np.abs(drift[1:]) + np.abs(B[1:]) @ np.abs(problem.holding), axis=0)
    controls = _probe_controls(problem, points)
    if problem.not_affine and np.isfinite(problem.limits).all():
        rates = problem.rates(points, controls)
        _refuse(problem, np.hstack([points, controls]), ~np.isfinite(rates), "the equation is NaN or infinite at")
    for angle in problem.angles:
        rates = problem.rates(points, controls)
        changes = problem.rates(points + TURN * (np.array(problem.states) == angle), controls) - rates
        cause = f"`angles` lists {angle}, but the equation changes when that turns by 2 pi from"
        _refuse(problem, points, np.abs(changes) > 1e-8 * (np.abs(rates) + typical), cause)
    if problem.extra_tape:
        _check_extra(problem, problem.extra_tape, np.hstack([points, controls]))
    if problem.semilinear_tape is not None:
        terms = problem.semilinear_tape(points) * (points - problem.equilibrium)[:, None, :]
        exact = np.abs(terms.sum(axis=2) - drift + drift[0]) <= 1e-8 * np.abs(terms).sum(axis=2) + 1e-8 * typical
        _refuse(problem, points, ~exact, "A(x) (x - equilibrium) differs from the dynamics at", "[semilinear] A, row")
    try:
        _ = problem.lqr
    except RiccatiError as error:
        raise InputError(
            f"[dynamics] and [cost]: the system cannot be stabilised at the equilibrium: {error}. "
            "The controls must reach, and Q must weigh, every mode that does not decay by itself."
        ) from None


def _probe_controls(problem: Checked, points: Array) -> Array:
    """Within the limits. A free control goes as far as costs what a typical state does."""
    z = points - problem.equilibrium
    reach = np.sqrt((np.median(((z @ problem.Q) * z).sum(axis=1)) or 1.0) / np.diag(problem.R))
    low, high = np.where(np.isfinite(problem.limits.T), problem.limits.T, problem.holding + [[-1], [1]] * reach)
    return np.asarray(low + (high - low) * uniform((len(points), len(low)), 13))


def _check_extra(problem: Checked, extra: Tape, points: Array) -> None:
    """`points` are rows [x | u]."""
    names, rest, d = problem.states + problem.controls, np.r_[problem.equilibrium, problem.holding], len(problem.states)
    points = np.vstack([rest, points, rest + (points - rest) / 30])
    values, z, v = extra(points)[:, 0, 0], (points - rest)[:, :d], (points - rest)[:, d:]
    if not np.isfinite(values).all():
        raise InputError(
            f"[cost] extra: it is NaN or infinite at {describe_point(points[np.argmin(np.isfinite(values))], names)}."
        )
    small = _NEGLIGIBLE * np.mean(((z @ problem.Q) * z).sum(axis=1) + ((v @ problem.R) * v).sum(axis=1))
    if values[0] > small:
        raise InputError(
            f"[cost] extra: it is {values[0]:.6g} at the equilibrium, not 0, so every cost would be infinite. "
            "Make it vanish there, as max(x - limit, 0)^2 does."
        )
    points = np.vstack([points, rest + _BEYOND * (points - rest)])
    values = np.nan_to_num(extra(points)[:, 0, 0])
    if values.min() < -small:
        raise InputError(
            f"[cost] extra: it is negative, {values.min():.6g}, at {describe_point(points[np.argmin(values)], names)}. "
            "A cost must not reward the plant; square the term, or put it into Q."
        )
    steps = _STEP * np.diag(np.abs(points - rest).max(axis=0))
    ahead, behind, further = (extra(rest + factor * steps)[:, 0, 0] - values[0] for factor in (1, -1, 2))
    slopes = np.maximum(np.abs(ahead - behind) / 2, np.abs(2 * ahead - further / 2)) / _STEP  # the second sees a kink
    if not (slopes <= small + 1e-3 * np.abs(ahead + behind) / _STEP).all() or not np.isfinite(problem.weights).all():
        raise InputError(
            f"[cost] extra: it has a slope or a kink in {names[np.argmax(slopes)]} at the equilibrium. "
            "It and its gradient must vanish there; square the term."
        )


def _refuse(problem: Checked, points: Array, faults: np.ndarray | np.bool, cause: str, key: str = "[dynamics]") -> None:
    if faults.any():
        row, state = np.argwhere(faults)[0]
        raise InputError(
            f"{key} {problem.states[state]}: {cause} {describe_point(points[row], problem.states + problem.controls)}."
        )
