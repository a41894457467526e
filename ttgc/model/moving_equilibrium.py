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
_MOST_DEGREE, MOST_NEWTON_STEPS = 5, 5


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
    rest = given + polynomial_through(p, values, changes, (upper + lower) / 2, (upper - lower) / 2, nominal.widths)
    step = newton_step(balance.dynamics, nominal.sizes, nominal.widths * movable, solutions[0], defaults)
    for _ in range(MOST_NEWTON_STEPS):
        if is_exact(rest := step(rest, p)):
            return rest
    raise InputError(
        "[equilibrium]: the solved values do not change smoothly over the ranges in [varying]. "
        "Narrow the ranges, or give the values as expressions of the parameters."
    )


def polynomial_through(p: Any, values: Array, changes: Array, centre: Array, reach: Array, widths: Array) -> Any:
    """A least-squares fit to `changes`, which are in units of `widths`, at the rows `values` of p."""
    powers = _powers((p - centre) / reach if p.numel() else p, len(values) // 2)
    coefficients = np.linalg.lstsq(Tape.record(p, powers)(values)[:, :, 0], changes, rcond=1e-10)[0]
    return ca.sparsify(ca.DM(np.round(coefficients.T, 6) * widths[:, None])) @ powers


def _powers(t: Any, most: int) -> Any:
    """All products of the entries of t, up to the highest degree that gives at most `most`."""
    q = t.numel()
    degree = max(k for k in range(1, _MOST_DEGREE + 1) if k == 1 or math.comb(k + q, q) <= most)
    factors = itertools.combinations_with_replacement([ca.SX(1), *(t[k] for k in range(q))], degree)
    return ca.vertcat(*map(math.prod, factors))


def newton_step(equations: Tape, units: Array, widths: Array, at: Array, values: Array) -> Any:
    """(w, p) -> w, nearer to a root of `equations`. An entry whose width is 0 stays.

    It goes in the directions that change them. Its matrix is the identity at w = `at` and p = `values`, so it needs no
    pivoting.
    """
    w, p, steps = ca.SX.sym("w", len(at)), ca.SX.sym("p", len(values)), np.diag(widths)
    rates = equations.expression(ca.vertcat(w, p))
    jacobian = ca.Function("J", [w, p], [ca.jacobian(rates, w)])(at, values).full()
    left, sizes, right = np.linalg.svd(jacobian @ steps / units[:, None])
    if not (rank := int((sizes > 1e-9 * sizes[0]).sum())):
        return ca.Function("step", [w, p], [w])
    onto = ca.sparsify(ca.DM(np.round(left[:, :rank].T, 6) / sizes[:rank, None] / units))
    along = ca.sparsify(ca.DM(steps @ np.round(right[:rank].T, 6)))
    return ca.Function("step", [w, p], [w - along @ ca.solve(onto @ ca.jtimes(rates, w, ca.SX(along)), onto @ rates)])
