"""The steady state of least stated cost within the limits, for one value of the varying parameters.

A point is w = [x | u]. A limit is a row that must be at most zero: first the constraints, then each control's lower
and upper bound. A free value has no set-point, so it costs nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg

from ttgc.model.equilibrium import NEAR, Balance, Search, probes_between
from ttgc.runtime.arrays import Array, box_points, uniform
from ttgc.symbolic.tape import Tape

# Beside the largest weight: of a set-point without one, and of a free value's distance from the middle of its range.
_UNWEIGHTED, _FREE = 1e-4, 1e-9
_ACTIVE = 1e-4  # a limit this near is met, as a share of its room
_BESIDE, _FAR = 0.25, 10.0  # how many widths beyond the domain a target, and an unlimited steady state, is looked for
_GUESSES, _NEWTON_STEPS = 4, 3
_STEP = 0.01  # to a second steady state, in widths
_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-13, "acceptable_tol": 1e-9, "mu_init": 1e-3, "max_iter": 200}


class Steady(NamedTuple):
    w: Array
    cost: float
    active: tuple[int, ...]  # the limits that it meets
    prices: Array  # every limit's multiplier


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """The expressions are in the symbols w and p. `nominal` is the search at the defaults, which gives the units."""

    w: Any
    p: Any
    balance: Balance
    nominal: Search
    defaults: Array
    free: np.ndarray
    set_point: Any
    weights: Callable[[], Any]  # those of a large plant are dear to build
    extra: Any
    limits: Any  # -inf for a bound that is not there
    margin: Any
    domain: Array  # (2, d)

    def _at_defaults(self, expression: Any, points: Array) -> Array:
        values = np.broadcast_to(self.defaults, (len(points), len(self.defaults)))
        return Tape.record(ca.vertcat(self.w, self.p), ca.densify(expression))(np.hstack([points, values]))

    @cached_property
    def _box(self) -> Array:
        """The domain and the controls' bounds, or a natural range for a control without them."""
        d, (low, high), widths = self.domain.shape[1], self.nominal.ends, self.nominal.widths
        low = np.where(
            np.isfinite(low), low, np.where(np.isfinite(high), high - widths, self.nominal.guess - widths / 2)
        )
        return np.hstack([self.domain, [low[d:], (low + widths)[d:]]])

    @cached_property
    def rooms(self) -> Array:
        """Half of each limit's range over that box; NaN for a bound that is not there."""
        low, high = self._box
        slopes = self._at_defaults(ca.jacobian(self.limits, self.w), self._box.mean(axis=0)[None])[0]
        points = np.vstack(
            [probes_between(low, high), np.where(slopes > 0, high, low), np.where(slopes > 0, low, high)]
        )
        values = self._at_defaults(self.limits, points)[:, :, 0]
        values = np.where(np.isfinite(values), values, np.nan)
        halves = (np.fmax.reduce(values) - np.fmin.reduce(values)) / 2
        return np.array([float(f"{half:.9g}") if half else 1.0 for half in halves])

    @cached_property
    def rates(self) -> Any:
        return self.balance.dynamics.expression(ca.vertcat(self.w, self.p)) / self.nominal.sizes

    @cached_property
    def excesses(self) -> Any:
        """Zero where a limit is twice the margin away."""
        return self.limits / np.nan_to_num(self.rooms, nan=1.0) + 2 * self.margin

    @cached_property
    def cost(self) -> Any:
        """About 1 for an offset of one width."""
        offsets, widths = (self.w - self.set_point) * (~self.free + 0.0), self.nominal.widths
        stated = ca.bilin(self.weights(), offsets, offsets) + self.extra
        curvatures = self._at_defaults(ca.diag(ca.hessian(stated, self.w)[0]), self.nominal.guess[None]).ravel()
        unit = float(np.nan_to_num(curvatures * widths**2 / 2).max()) or 1.0
        return stated / unit + _UNWEIGHTED * ca.sumsqr(offsets / widths)

    @cached_property
    def _solver(self) -> Any:
        y, guess, widths = ca.SX.sym("y", len(self.free)), self.nominal.guess, self.nominal.widths
        rows = ca.vertcat(self.rates, self.excesses[np.flatnonzero(np.isfinite(self.rooms)).tolist()])
        cost, rows = ca.substitute([self.cost, ca.densify(rows)], [self.w], [guess + widths * y])
        program = {"x": y, "p": self.p, "f": cost + _FREE * ca.sumsqr(y * (self.free + 0.0)), "g": rows}
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        return ca.nlpsol("target", "ipopt", program, quiet | {"ipopt": _IPOPT})

    def solve(self, p: Array, kept: np.ndarray, start: Array | None = None) -> Steady | None:
        """Within the limits that are `kept`. `start` is a neighbour's; without one, several are tried."""
        set_point = self._set_point(p[None])[0, :, 0]
        solved = [] if start is None else [self._from(start, p, kept)]
        if solved and solved[0] and solved[0].active:  # a better one may lie on the set-point's other side
            solved.append(self._from(np.where(self.free, solved[0].w, 2 * set_point - solved[0].w), p, kept))
        if not any(solved):
            starts = [np.where(self.free, self.nominal.guess, set_point), *box_points(*self._box, _GUESSES, 21)]
            solved = [self._from(each, p, kept) for each in starts]
        return min(filter(None, solved), key=lambda found: round(found.cost, 7), default=None)

    @cached_property
    def _set_point(self) -> Tape:
        return Tape.record(self.p, self.set_point)

    def _from(self, start: Array, p: Array, kept: np.ndarray) -> Steady | None:
        guess, widths, d, real = self.nominal.guess, self.nominal.widths, self.domain.shape[1], np.isfinite(self.rooms)
        beyond = np.where(np.arange(len(guess)) < d, _BESIDE if kept.any() else _FAR, np.inf)
        low, high = (self.nominal.ends - guess) / widths + [-beyond, beyond]
        result = self._solver(
            x0=(start - guess) / widths, p=p, lbx=low, ubx=high, lbg=np.r_[np.zeros(d), np.full(real.sum(), -np.inf)],
            ubg=np.r_[np.zeros(d), np.where(kept[real], 0.0, np.inf)],
        )  # fmt: skip
        y, excesses, prices = result["x"].full().ravel(), np.full(len(real), -1.0), np.zeros(len(real))
        if not self._solver.stats()["success"] or min((y - low).min(), (high - y).min()) < _ACTIVE:
            return None
        excesses[real], prices[real] = (result[key].full().ravel()[d:] for key in ("g", "lam_g"))
        active = tuple(np.flatnonzero(kept & (excesses > -_ACTIVE)).tolist())
        return Steady(guess + widths * y, float(result["f"]), active, prices)

    def misses(self, w: Array, p: Array) -> Array:
        """By how many widths rows w miss their set-points at rows p."""
        return np.asarray((w - self._set_point(p)[:, :, 0]) / self.nominal.widths * ~self.free)

    @cached_property
    def _jacobian(self) -> Tape:
        return Tape.record(ca.vertcat(self.w, self.p), ca.jacobian(ca.vertcat(self.rates, self.excesses), self.w))

    def _slopes(self, w: Array, p: Array) -> tuple[Array, Array]:
        """Of the rates and of the excesses, per width."""
        slopes = np.nan_to_num(self._jacobian(np.r_[w, p][None])[0], posinf=0, neginf=0) * self.nominal.widths
        return slopes[: self.domain.shape[1]], slopes[self.domain.shape[1] :]

    def pinned(self, w: Array, p: Array) -> np.ndarray:
        """Which limits are equally far from all steady states around w, as a follower's speed is its leader's."""
        ways = scipy.linalg.null_space(self._slopes(w, p)[0])
        beside = w + self.nominal.widths * (ways @ (_STEP * (1 + uniform((ways.shape[1],), 24))))
        for _ in range(_NEWTON_STEPS):
            residual = np.nan_to_num(self.balance.rates(beside, p) / self.nominal.sizes)
            beside = beside - self.nominal.widths * np.linalg.lstsq(self._slopes(beside, p)[0], residual)[0]
        return np.asarray(self._level(w, p) & self._level(beside, p))

    def _level(self, w: Array, p: Array) -> np.ndarray:
        """Which limits have no slope along the steady states."""
        rates, limits = self._slopes(w, p)
        along = np.abs(limits @ scipy.linalg.null_space(rates)).max(axis=1, initial=0)
        return np.asarray(along < 1e-8 * np.abs(limits).max(axis=1))

    def is_held_back(self, found: Steady, p: Array) -> bool:
        """Whether only limits keep `found` from the set-point, and not a mistake in [equilibrium]."""
        miss = self.misses(found.w[None], p[None])[0]
        if np.abs(miss).max() <= NEAR:
            return True
        if not found.active:
            return False
        rates = self._slopes(found.w, p)[0]
        ways = scipy.linalg.null_space(rates)[~self.free]
        if np.abs(ways @ np.linalg.lstsq(ways, miss[~self.free], rcond=1e-8)[0] - miss[~self.free]).max() < 1e-6:
            return True
        unlimited = self.solve(p, np.zeros(len(self.rooms), dtype=bool), found.w)
        return bool(unlimited and np.abs(self.misses(unlimited.w[None], p[None])).max() <= NEAR)
