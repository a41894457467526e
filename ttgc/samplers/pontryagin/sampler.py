"""Samples from Pontryagin's maximum principle."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # which loads `integrate` on first use

from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, as_numbers, norm
from ttgc.samplers.base import ProblemSampler
from ttgc.samplers.pontryagin.hamiltonian import Hamiltonian, hamiltonian_system, rollout
from ttgc.work.sampling import Samples

_ROUGH = 1e-2  # BVP tolerance on the way to a solution
_MAX_SOLVES = 60  # continuation steps per point; with the mesh limit, this bounds the time to give up
_GAUSS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True)
class _Path:
    times: Array
    y: Array  # (2d, len(times)): state and costate
    value: float = np.nan


class _NoSolution(Exception):
    """The message is the cause."""


class PMPSampler(ProblemSampler):
    """The locally optimal cost V(x) and its gradient p(0), from a boundary value problem.

    By default the problem ends on the LQR cost, p(T) = 2 P z(T), and T grows until the cost settles.
    A given `horizon` selects the paper's form, p(T) = 0. `accuracy` is the relative error to aim for.
    """

    _exact_jacobians = True

    def __init__(self, problem: Problem, *, horizon: float | None = None, accuracy: float = 1e-6) -> None:
        if horizon is not None and (as_numbers(horizon, "horizon").ndim or horizon <= 0):
            raise InputError(f"horizon must be a positive time, not {horizon!r}.")
        if as_numbers(accuracy, "accuracy").ndim or not 1e-11 <= accuracy <= 1e-2:
            raise InputError(f"accuracy must be between 1e-11 and 1e-2, not {accuracy!r}.")
        problem.affine.require()
        super().__init__(problem)
        self.horizon, self.accuracy = horizon and float(horizon), float(accuracy)

    @property
    def settings(self) -> dict[str, Any]:
        return {"sampler": "pmp", "horizon": self.horizon, "accuracy": self.accuracy}

    @cached_property
    def _system(self) -> Hamiltonian:
        return hamiltonian_system(self.problem)

    @cached_property
    def _mesh(self) -> Array:
        """Steps that resolve each LQR mode for as long as it lives."""
        poles, end = self.problem.poles, self.horizon or 5 * self.problem.time_constant
        times, fineness = [0.0], 0.11 * (self.accuracy / 1e-6) ** 0.25
        while times[-1] < end:
            activity = np.max(np.abs(poles) * np.exp(poles.real * times[-1] / 2.5))
            times.append(times[-1] + max(min(fineness / max(activity, 1e-300), end / 8), times[-1] / 400))
        return np.asarray(np.array(times) * (end / times[-1]))

    def _solve(self, points: Array) -> tuple[Array, Array]:
        problem = self.problem
        samples = Samples(points, np.zeros(len(points)), np.zeros(points.shape))
        for row, start in enumerate((points - problem.equilibrium) / problem.scales):
            if not start.any():
                continue
            try:
                with np.errstate(all="ignore"):
                    path = self._optimal_path(start)
            except _NoSolution as cause:
                advice = "Shrink [domain]" + (" or loosen [bounds]" if problem.is_bounded else "")
                advice += ", or lengthen --horizon." if self.horizon else "."
                self._fail(samples, row, "No Pontryagin solution", f"{cause}. {advice}")
            samples.values[row] = path.value
            samples.gradients[row] = path.y[len(start) :, 0] / problem.scales
        return samples.values, samples.gradients

    def _optimal_path(self, start: Array) -> _Path:
        guess = self._lqr_path(start)
        if guess is not None and (path := self._solve_bvp(start, guess, self._tolerance)):
            try:
                return self._settle(start, path)
            except _NoSolution:
                pass
        path = self._solve_bvp(start, self._continue_to(start), self._tolerance, growth=40)
        if path is None:
            raise _NoSolution("the boundary value problem does not reach its tolerance")
        return self._settle(start, path)

    @property
    def _tolerance(self) -> float:
        """solve_bvp limits the residual, which is of third order. The error at the nodes is of fourth."""
        return float(2.5 * self.accuracy**0.75)

    def _lqr_path(self, start: Array) -> _Path | None:
        y = rollout(self._system, start, self._mesh)
        return _Path(self._mesh, y) if norm(y[: len(start), -1]) < 0.5 * norm(start) and np.isfinite(y).all() else None

    def _continue_to(self, start: Array) -> _Path:
        """Follow the solution from near the equilibrium, where LQR is right, out to `start`."""
        reached, step, path, before = 0.0, 0.25, None, None
        for _ in range(_MAX_SOLVES):
            target = min(1.0, reached + step)
            guess = self._lqr_path(target * start) if path is None else _predict(path, before, reached, target)
            solved = guess and self._solve_bvp(target * start, guess, _ROUGH)
            if solved is not None and self._distance_left(solved) > 0.2 and self.horizon is None:
                solved = self._solve_bvp(target * start, self._lengthened(solved), _ROUGH)
            if solved is None or (path is not None and solved.value < 0.5 * path.value):
                step = (target - reached) / 2
                if step < 2e-3 * reached:
                    break
                continue
            if target == 1:
                return solved
            before = None if path is None else (reached, path)
            reached, step, path = target, 1.4 * step, solved
        raise _NoSolution(
            f"continuation from the equilibrium stalls {reached:.0%} of the way, so there may be no control that "
            "brings this state back"
        )

    def _settle(self, start: Array, path: _Path) -> _Path:
        """Lengthen the horizon until the cost settles, and accept the path only if it passes every check."""
        for _ in range(8):
            # H is constant along the path, and is the derivative of the cost in the horizon.
            drift = np.abs(self._hamiltonian(path.y)) * self.problem.time_constant
            scale = path.value + 1e-9 * norm(start) ** 2
            rates = self._system.cost(path.y.T).max() * self.problem.time_constant
            if not np.ptp(drift) <= 1e-2 * (scale + rates):
                raise _NoSolution("the Hamiltonian is not constant along the path")
            if self.horizon is not None:
                if self._distance_left(path) > 0.25 or drift[-1] > 1e-2 * scale:
                    raise _NoSolution(f"the state has not reached the equilibrium at the horizon {self.horizon:g}")
                return path
            if self._distance_left(path) <= 0.1 and drift[-1] <= 0.3 * self.accuracy * scale:
                return path
            longer = self._solve_bvp(start, self._lengthened(path), self._tolerance)
            if longer is None:
                break
            path = longer
        raise _NoSolution("the cost does not settle as the horizon grows")

    def _distance_left(self, path: _Path) -> float:
        z = path.y[: self.problem.dimension]
        return norm(z[:, -1]) / norm(z[:, 0])

    def _hamiltonian(self, y: Array) -> Array:
        d = self.problem.dimension
        return np.asarray(self._system.cost(y.T)[:, 0, 0] + (self._system.field(y.T)[:, :d, 0] * y[d:].T).sum(axis=1))

    def _lengthened(self, path: _Path) -> _Path:
        end, times = path.y[: self.problem.dimension, -1].copy(), self._mesh[::-1][::2][::-1]
        times = times[times > 0] * max(0.7, path.times[-1] / (2 * times[-1]))
        tail = rollout(self._system, end, np.r_[0, times])[:, 1:]
        if not norm(tail[: len(end), -1]) < norm(end):
            tail = np.outer(path.y[:, -1], np.exp(-times / self.problem.time_constant))
        return _Path(np.r_[path.times, path.times[-1] + times], np.hstack([path.y, tail]))

    def _solve_bvp(self, start: Array, guess: _Path, tolerance: float, growth: int = 8) -> _Path | None:
        """One call of solve_bvp, in units in which the guess and its time scale are of size one."""
        system, d, tau = self._system, len(start), self.problem.time_constant
        state_unit = np.abs(start).max()
        costate_unit = max(state_unit, np.abs(guess.y[d:]).max() / 2)
        unit = np.repeat([state_unit, costate_unit], d)
        slope = np.zeros((d, d)) if self.horizon else 2 * system.P * (state_unit / costate_unit)
        at_start, at_end = np.zeros((2, 2 * d, 2 * d))
        at_start[:d, :d], at_end[d:, :d], at_end[d:, d:] = np.eye(d), -slope, np.eye(d)
        offset, rate, stretch = np.r_[start / state_unit, np.zeros(d)], tau / unit, tau * unit / unit[:, None]
        jacobians = {
            "fun_jac": lambda _, y: (system.jacobian(y.T * unit) * stretch).transpose(1, 2, 0),
            "bc_jac": lambda a, b: (at_start, at_end),
        }
        result = scipy.integrate.solve_bvp(
            lambda _, y: (system.field(y.T * unit)[:, :, 0] * rate).T,
            lambda a, b: at_start @ a + at_end @ b - offset,
            guess.times / tau,
            guess.y / unit[:, None],
            tol=tolerance,
            max_nodes=min(growth * len(guess.times), 5000 + len(guess.times)),
            **(jacobians if self._exact_jacobians else {}),
        )
        if result.status != 0 or not (result.rms_residuals <= tolerance).all():
            return None
        # The integral of L + p'(f - dz/dt) is stationary at the solution, so its error is of second order.
        steps = np.diff(result.x)[:, None]
        times = (result.x[:-1, None] + steps * (_GAUSS[0] + 1) / 2).ravel()
        y, speed = result.sol(times) * unit[:, None], result.sol(times, 1)[:d] * state_unit / tau
        integrand = self._hamiltonian(y) - (y[d:] * speed).sum(axis=0)
        value = tau * float(integrand @ (steps * _GAUSS[1] / 2).ravel())
        end = result.y[:d, -1] * state_unit
        value += 0.0 if self.horizon else float(end @ system.P @ end)
        if not value >= -1e-12 * state_unit**2:
            return None
        return _Path(result.x * tau, result.y * unit[:, None], max(value, 0.0))


def _predict(path: _Path, before: tuple[float, _Path] | None, reached: float, target: float) -> _Path:
    """The next guess of a continuation: along the secant through the last two solutions, or the last one scaled."""
    if before is None:
        return _Path(path.times, path.y * (target / reached))
    earlier = np.array([np.interp(path.times, before[1].times, row) for row in before[1].y])
    return _Path(path.times, path.y + (path.y - earlier) * (target - reached) / (reached - before[0]))
