"""Numerical checks of a problem's dynamics, on seeded points of its box."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ttgc.arrays import Array, box_points, uniform
from ttgc.errors import InputError
from ttgc.model.lqr import RiccatiError
from ttgc.sampling import describe_point

if TYPE_CHECKING:
    from ttgc.model.problem import Problem

EQUILIBRIUM_TOLERANCE = 1e-6  # relative to the equation's typical size in the box


def probe_points(problem: Problem) -> Array:
    """The equilibrium, then interior points and corners in turn."""
    lower, upper = problem.lower, problem.upper
    count = int(np.clip(200_000 // problem.dimension**2, 4, 256))
    inside = box_points(lower, upper, count, 11)
    corners = np.where(uniform(inside.shape, 12) < 0.5, lower, upper)
    return np.vstack([problem.equilibrium, np.hstack([inside, corners]).reshape(-1, len(lower)), lower, upper])


def check_soundness(problem: Problem) -> None:
    """Raise InputError unless the dynamics are finite, affine in u, at rest at the equilibrium and stabilisable."""
    for name, low, value, high in zip(problem.states, problem.lower, problem.equilibrium, problem.upper):
        if not low <= value <= high:
            raise InputError(f"[domain] {name}: [{low:g}, {high:g}] does not hold the equilibrium, {name} = {value:g}.")
    points = probe_points(problem)
    drift, B = problem.rates(points, problem.holding), problem.input_tape(points)
    _refuse(problem, points, ~np.isfinite(drift) | ~np.isfinite(B).all(axis=2), "the equation is NaN or infinite at")

    change = 4 * uniform((len(points), len(problem.controls)), 13) - 2
    actual, push = problem.rates(points, problem.holding + change), np.einsum("nij,nj->ni", B, change)
    affine = np.abs(actual - drift - push) <= 1e-9 * (np.abs(drift) + np.abs(B).sum(axis=2)).max(axis=0)
    _refuse(problem, points, ~affine, "the equation is not affine in the controls at")

    typical = np.median(np.abs(drift[1:]) + np.abs(B[1:]) @ np.abs(problem.holding), axis=0)
    for name, rate, size in zip(problem.states, drift[0], typical):
        if abs(rate) > EQUILIBRIUM_TOLERANCE * size:
            raise InputError(
                f"[dynamics] {name}: the rate is {rate:.6g} at the equilibrium "
                f"({describe_point(problem.equilibrium, problem.states)}), not 0. "
                "Give the state and control at rest, to full precision, in [equilibrium]."
            )
    _refuse(problem, points, ~np.isfinite(problem.linearisation[0])[None].all(axis=2), "there is no derivative at")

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


def _refuse(problem: Problem, points: Array, faults: np.ndarray | np.bool, cause: str, key: str = "[dynamics]") -> None:
    if faults.any():
        row, state = np.argwhere(faults)[0]
        raise InputError(f"{key} {problem.states[state]}: {cause} {describe_point(points[row], problem.states)}.")
