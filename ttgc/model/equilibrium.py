"""Find where the plant rests: solve for free values, and move rounded ones to the nearest true equilibrium.

A point here is w = [x | u]. A free value is NaN in the given one.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.runtime.arrays import Array, box_points, uniform
from ttgc.symbolic.tape import Tape
from ttgc.work.sampling import describe_point

# Rates are measured against their typical size in the domain.
AT_REST = 1e-6  # a given point with rates this small is taken as it is
EXACT = 1e-11
NEAR = 0.01  # how far a given value may move, as a share of its range
_NUDGE = 1e-3
_PULL = 1e-5  # towards the given values, so that of many equilibria the nearest is found
_FREEDOM = 1e3  # a free value moves this much more readily than a given one
_GUESSES, _NEWTON_STEPS = 12, 8
_DIGITS = 13  # a solved value is part of the store's fingerprint, which should not depend on the machine's rounding


@dataclass(frozen=True, eq=False)
class Balance:
    """The rates f(w, p). `probes` are states spread over the domain, which lies between `lower` and `upper`."""

    dynamics: Tape
    names: Sequence[str]
    lower: Array
    upper: Array
    probes: Array
    varying: int  # the length of p

    def rates(self, w: Array, p: Array) -> Array:
        return np.asarray(self.dynamics(np.r_[w, p][None])[0, :, 0])

    def jacobian(self, w: Array, p: Array) -> Array:
        return np.asarray(self._jacobian(w, p).full())

    @cached_property
    def _jacobian(self) -> Any:
        w, p = ca.SX.sym("w", len(self.names)), ca.SX.sym("p", self.varying)
        return ca.Function("J", [w, p], [ca.jacobian(self.dynamics.expression(ca.vertcat(w, p)), w)])

    def typical(self, u: Array, p: Array) -> Array:
        """The size of each rate in the domain, and of the part that the control `u` has in it."""
        held, idle = (
            self.dynamics(np.hstack([self.probes, np.tile(np.r_[each, p], (len(self.probes), 1))]))[:, :, 0]
            for each in (u, (1 - _NUDGE) * u)
        )
        with np.errstate(invalid="ignore"):
            return np.asarray(np.median(np.abs(held) + np.abs(held - idle) / _NUDGE, axis=0))


class Search:
    """For one value p of the varying parameters, with the controls' `limits` (m, 2)."""

    def __init__(self, balance: Balance, given: Array, limits: Array, p: Array) -> None:
        self._balance, self._given, self._p, self._free = balance, given, p, np.isnan(given)
        self._low, self._high = np.r_[balance.lower, limits[:, 0]], np.r_[balance.upper, limits[:, 1]]
        with np.errstate(invalid="ignore"):
            middle = (self._low + self._high) / 2
        self.guess = np.where(
            self._free, np.where(np.isfinite(middle), middle, np.clip(0, self._low + 1, self._high - 1)), given
        )
        self._typical = balance.typical(self.guess[len(balance.lower) :], p)
        self.sizes = np.where(self._typical > 0, self._typical, 1.0)  # of the rates

    def solve(self) -> Array:
        """Dynamics that are not finite are left to the checks that name them."""
        given, free, rates = self._given, self._free, self._balance.rates(self.guess, self._p)
        inside = (self.guess >= self._low) & (self.guess <= self._high)
        if not (np.isfinite(self._typical).all() and inside.all() and (free.any() or np.isfinite(rates).all())):
            return self.guess
        if not free.any() and (np.abs(rates) <= AT_REST * self._typical).all():
            return given
        start = self.guess
        if free.any():
            start = self._best_guess()
            if self.misfit(start) <= EXACT:
                return self._rounded(start)
        # What the user left at zero is meant exactly, so the other values are tried alone first.
        tries = [self.nearest(start, movable) for movable in (free | (given != 0), np.ones_like(free))]
        found = sorted((w for w in tries if self.misfit(w) <= EXACT), key=lambda w: max(self._distance(w), NEAR))
        if found and self._distance(found[0]) <= NEAR:
            return self._rounded(found[0])
        raise InputError(self._cruising() or self._refusal(start, found))

    @property
    def ends(self) -> Array:
        """(2, d + m): of the domain, and the controls' bounds."""
        return np.array([self._low, self._high])

    @cached_property
    def widths(self) -> Array:
        """A control without a range gets the size at which it moves the state as fast as the plant itself does."""
        d, widths = len(self._balance.lower), self._high - self._low
        pushes = np.nan_to_num(np.abs(self._balance.jacobian(self.guess, self._p)[:, d:] / self.sizes[:, None]))
        natural = 2 / np.where(pushes.max(axis=0) > 0, pushes.max(axis=0), 2.0)
        widths[d:] = np.where(np.isfinite(widths[d:]), widths[d:], np.maximum(natural, np.abs(self.guess[d:])))
        return np.asarray(widths)

    def misfit(self, w: Array) -> float:
        return float(np.nan_to_num(np.abs(self._balance.rates(w, self._p) / self.sizes).max(), nan=np.inf))

    def _distance(self, w: Array) -> float:
        return float(np.nan_to_num(np.abs(w - self._given) / self.widths).max())

    def _rounded(self, w: Array) -> Array:
        solved = np.where(np.abs(w) < 1e-12 * self.widths, 0.0, [float(f"{value:.{_DIGITS}g}") for value in w])
        return np.where(np.abs(w - self._given) < 1e-12 * self.widths, self._given, solved)

    def _best_guess(self, bounded: bool = True) -> Array:
        """The free values that bring the plant nearest to rest. The middle of their ranges is tried first."""
        best, reach = self.guess, self.widths * self._free
        others = box_points(self.guess - reach / 2, self.guess + reach / 2, _GUESSES, 14)
        for guess in (self.guess, *np.clip(others, self._low, self._high)):
            best = min(best, self.nearest(guess, self._free, bounded), key=self.misfit)
            if self.misfit(best) <= EXACT:
                break
        return best

    def nearest(self, start: Array, movable: np.ndarray, bounded: bool = True) -> Array:
        """The equilibrium nearest to `start` in which only the `movable` values differ, or else the best attempt."""
        from scipy.optimize import least_squares

        if not movable.any() or self.misfit(start) == np.inf:
            return start
        steps = np.eye(len(start))[:, movable] * self.widths[movable]
        pull = np.where(self._free[movable], _PULL / _FREEDOM, _PULL)

        def rates(move: Array) -> Array:
            return np.asarray(self._balance.rates(start + steps @ move, self._p) / self.sizes)

        def jacobian(move: Array) -> Array:
            slopes = self._balance.jacobian(start + steps @ move, self._p)
            return np.asarray(np.nan_to_num(slopes, posinf=0, neginf=0) @ steps / self.sizes[:, None])

        ends = (
            [((end - start) / self.widths)[movable] for end in (self._low, self._high)]
            if bounded
            else [-np.inf, np.inf]
        )
        move = least_squares(
            lambda move: np.r_[rates(move), pull * move], np.clip(np.zeros(len(pull)), ends[0], ends[1]),
            lambda move: np.vstack([jacobian(move), np.diag(pull)]), ends, xtol=1e-12, gtol=1e-15, max_nfev=100,
        ).x  # fmt: skip
        for _ in range(_NEWTON_STEPS):
            trial = np.clip(
                move - np.linalg.lstsq(jacobian(move) / pull, rates(move), rcond=1e-12)[0] / pull, ends[0], ends[1]
            )
            if not np.abs(rates(trial)).max() < np.abs(rates(move)).max():
                break
            move = trial
        return np.asarray(start + steps @ move)

    def _cruising(self) -> str | None:
        """The refusal, if all would rest but for states that only add up a steady motion, as a car's position does."""
        names, read = self._balance.names, self._balance.dynamics.inputs
        is_unread = np.array([place not in read for place in range(len(self.sizes))])
        if is_unread.all() or not is_unread.any():
            return None
        others = copy(self)
        others.sizes = np.where(is_unread, np.inf, self.sizes)  # so that those rates do not count
        w = others.nearest(others._best_guess(), self._free | (self._given != 0))
        if others.misfit(w) > EXACT or self._distance(w) > NEAR:
            return None
        rates = self._balance.rates(w, self._p)
        moving = np.flatnonzero(np.abs(rates) > AT_REST * self.sizes)
        is_driven = np.abs(self._balance.jacobian(w, self._p)[moving] * w).sum(axis=1) > AT_REST * self.sizes[moving]
        if not (len(moving) and is_driven.all()):
            return None
        name, also = names[moving[0]], ", ".join(names[place] for place in moving[1:8])
        return (
            f"[dynamics] {name}: {name} never rests, for its rate is {rates[moving[0]]:.6g} where the others do. "
            f"Nothing in the dynamics depends on {name}, so leave it out of `states` and of the tables. "
            + f"The same goes for {also}. "
            * bool(also)
            + "If it matters to the cost, use its distance from a point that moves at that rate; "
            "if it should rest, correct [equilibrium]."
        )

    def _refusal(self, start: Array, found: Sequence[Array]) -> str:
        names, d, rates = self._balance.names, len(self._balance.lower), self._balance.rates(start, self._p)
        worst = int(np.argmax(np.abs(rates / self.sizes)))
        nearest = "No equilibrium was found within [domain] and [bounds]."
        if found:
            nearest = (
                f"The nearest true equilibrium is {self._changes(found[0])}, which is {self._distance(found[0]):.1%} "
                f"of a range away; up to {NEAR:.0%} counts as rounding."
            )
        if not self._free.any():
            return (
                f"[dynamics] {names[worst]}: the rate is {rates[worst]:.6g} at the equilibrium "
                f"({describe_point(start[:d], names)}), not 0. {nearest} "
                'Give the states and controls at rest in [equilibrium], with "free" for those to be solved for.'
            )
        free = ", ".join(name for name, is_free in zip(names, self._free) if is_free)
        if self.misfit(outside := self._best_guess(bounded=False)) <= EXACT:
            return (
                f"[equilibrium]: no equilibrium is within [domain] and [bounds]; it would need "
                f"{self._changes(outside)}. Widen them, or choose other values for those that are not free."
            )
        return (
            f"[equilibrium]: no values of {free[:200]} within [domain] and [bounds] bring the rate of {names[worst]} "
            f'to 0. {nearest} Correct the given values, or make more of them "free".'
        )

    def _changes(self, w: Array) -> str:
        return describe_changes(self._given, w, self._balance.names, 1e-9 * self.widths)


def check_inside(rest: Array, names: Sequence[str], lower: Array, upper: Array) -> None:
    for name, low, value, high in zip(names, lower, rest, upper):
        if not low <= value <= high:
            raise InputError(f"[domain] {name}: [{low:g}, {high:g}] does not hold the equilibrium, {name} = {value:g}.")


def describe_changes(given: Array, found: Array, names: Sequence[str], least: Array | float = 0.0) -> str:
    changed = np.flatnonzero(~(np.abs(found - given) <= least))
    shown = ", ".join(f"{names[i]}={found[i] + 0.0:.10g}" for i in changed[:24])
    return shown + f", ... ({len(changed)} values)" * (len(changed) > 24)


def probes_between(lower: Array, upper: Array) -> Array:
    """Interior points and corners in turn."""
    count = int(np.clip(200_000 // len(lower) ** 2, 4, 256))
    inside = box_points(lower, upper, count, 11)
    corners = np.where(uniform(inside.shape, 12) < 0.5, lower, upper)
    return np.vstack([np.hstack([inside, corners]).reshape(-1, len(lower)), lower, upper])
