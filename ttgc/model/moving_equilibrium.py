"""The equilibrium as an expression in the varying parameters, which a controller can evaluate in a fixed time.

Where values have to be solved for, a polynomial comes near, and a few Newton steps make it exact.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError, located
from ttgc.model.equilibrium import EXACT, Balance, Search, check_inside
from ttgc.runtime.arrays import Array, box_points, uniform
from ttgc.symbolic.tape import Tape

_SOLVED, _CHECKED = 24, 200  # values of p: per parameter, at which the equilibrium is solved for; and tested
_MOST_DEGREE, _MOST_NEWTON_STEPS = 5, 5


def values_between(lower: Array, upper: Array, count: int, seed: int) -> Array:
    """Corners first, since that is where a range fails."""
    corners = np.unique(np.where(uniform((count // 2, len(lower)), seed) < 0.5, lower, upper), axis=0)
    return np.vstack([corners, box_points(lower, upper, count - len(corners), seed, 1)])


def rest_in(
    p: Any, given: Any, limits: Any, free: np.ndarray, balance: Balance, ranges: Array, describe: Callable[[Array], str]
) -> Any:
    """[x | u] at rest. `given` and `limits` are expressions in p. `ranges` has the rows defaults, lower and upper."""
    defaults, lower, upper = ranges
    given_at, limits_at = Tape.record(p, given), Tape.record(p, limits)

    def search(values: Array) -> Search:
        return Search(
            balance, np.where(free, np.nan, given_at(values[None])[0, :, 0]), limits_at(values[None])[0], values
        )

    nominal, tested = search(defaults), values_between(lower, upper, _CHECKED, 15)

    def is_exact(rest: Any) -> bool:
        rates = balance.dynamics(np.hstack([Tape.record(p, rest)(tested)[:, :, 0], tested]))[:, :, 0]
        return bool((np.abs(rates) <= EXACT * nominal.sizes).all())

    if not free.any() and is_exact(given):
        return given
    values, solutions = np.vstack([defaults, values_between(lower, upper, _SOLVED * len(lower), 16)]), []
    for each in values:
        with located(describe(each), ", "):
            solutions.append(search(each).solve())
            check_inside(solutions[-1], balance.names, balance.lower, balance.upper)
    changes = (np.array(solutions) - given_at(values)[:, :, 0]) / nominal.widths
    movable = free | changes.any(axis=0)
    if not movable.any():  # the given values are only nearly exact
        movable = np.ones_like(free)
    powers = _powers((p - (upper + lower) / 2) / ((upper - lower) / 2), len(values) // 2)
    coefficients = np.linalg.lstsq(Tape.record(p, powers)(values)[:, :, 0], changes, rcond=None)[0]
    rest = given + ca.sparsify(ca.DM(np.round(coefficients.T, 6) * nominal.widths[:, None])) @ powers
    step = _newton_step(balance, nominal, solutions[0], defaults, movable)
    for _ in range(_MOST_NEWTON_STEPS):
        if is_exact(rest := step(rest, p)):
            return rest
    raise InputError(
        "[equilibrium]: the solved values do not change smoothly over the ranges in [varying]. "
        "Narrow the ranges, or give the values as expressions of the parameters."
    )


def _powers(t: Any, most: int) -> Any:
    """All products of the entries of t, up to the highest degree that gives at most `most`."""
    q = t.numel()
    degree = max(k for k in range(1, _MOST_DEGREE + 1) if k == 1 or math.comb(k + q, q) <= most)
    factors = itertools.combinations_with_replacement([ca.SX(1), *ca.vertsplit(t)], degree)
    return ca.vertcat(*map(math.prod, factors))


def _newton_step(balance: Balance, nominal: Search, at: Array, defaults: Array, movable: np.ndarray) -> Any:
    """In the directions that change the rates. Its matrix is the identity at the defaults, so it needs no pivoting."""
    steps = np.diag(nominal.widths * movable)
    left, sizes, right = np.linalg.svd(balance.jacobian(at, defaults) @ steps / nominal.sizes[:, None])
    rank = int((sizes > 1e-9 * sizes[0]).sum())
    onto = ca.sparsify(ca.DM(np.round(left[:, :rank].T, 6) / sizes[:rank, None] / nominal.sizes))
    along = ca.sparsify(ca.DM(steps @ np.round(right[:rank].T, 6)))
    w, p = ca.SX.sym("w", len(at)), ca.SX.sym("p", len(defaults))
    rates = balance.dynamics.expression(ca.vertcat(w, p))
    return ca.Function("step", [w, p], [w - along @ ca.solve(onto @ ca.jtimes(rates, w, ca.SX(along)), onto @ rates)])
