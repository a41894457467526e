"""A few linear features of the window, which stand for it in the policy. All are zero when it is flat.

Each reads one signal. The first span LQR's feedforward at the default parameters, so a linear plant loses nothing. The
others are the principal components of the rest of what the window decides: the feedforward at other parameters, and the
course that the loop is about to take, on which the plant's nonlinearity and its limits act.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttgc.model.moving_equilibrium import values_between
from ttgc.model.preview_lqr import PreviewLqr, preview_lqr, rows_ahead
from ttgc.model.problem import Problem
from ttgc.model.remembering import remembered
from ttgc.runtime.arrays import Array, Indices

_EXACT = 1e-8  # a smaller share of the feedforward is rounding
_LEFT_OUT = 0.03  # a component with a smaller share gets no feature
_MOST_EACH = 6  # features of one signal, unless its feedforward needs more
_FEEDFORWARD = 5.0  # it counts so many times as much as the course, which acts only to second order
_MOST = 24  # of all signals
_VALUES = 12  # of the parameters, at which the feedforward is looked at
_FADED = 0.01  # of the feedforward lies beyond the course that is looked at


@dataclass(frozen=True, eq=False)
class Features:
    """Feature i is the sum over k of weights[k, i] times the step after sample k of the window's column columns[i]."""

    weights: Array  # (rows, count)
    columns: Indices  # (count,), rising

    def __len__(self) -> int:
        return len(self.columns)

    def __call__(self, steps: Array) -> Array:
        """(N, any, columns) -> (N, count). Later steps are zero."""
        rows = min(steps.shape[1], len(self.weights))
        return np.asarray(np.einsum("pki,ki->pi", steps[:, :rows, self.columns], self.weights[:rows]))

    def along(self, problem: Problem, signals: Array, samples: int) -> Array:
        """(N samples, count): at the first samples of the tables (N, rows, q), which hold after their last rows."""
        steps = np.diff(signals[:, :, list(problem.signals.previewed)], axis=1)
        return np.stack([self(steps[:, k:]) for k in range(samples)], axis=1).reshape(len(signals) * samples, len(self))

    def check(self, problem: Problem) -> None:
        """Raise ValueError unless the kernels can use them, since they check no index."""
        is_sound = self.columns.ndim == 1 and self.weights.shape[1:] == self.columns.shape
        is_sound &= np.isin(self.columns, range(len(problem.signals.previewed))).all().item()
        if not is_sound or (np.diff(self.columns) < 0).any():
            raise ValueError("the window's features do not match the problem")

    def to_record(self) -> dict[str, Any]:
        return {"weights": self.weights, "columns": self.columns.tolist()}

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> Features:
        return Features(np.array(record["weights"], float), np.array(record["columns"], np.int64))

    def gains(self, problem: Problem, p: Array) -> Array:
        """(m, count): LQR's feedforward at p, by least squares over likely windows."""
        gains = np.zeros((len(problem.controls), len(self)))
        if not len(self):
            return gains
        lqr = preview_lqr(problem, p)
        for column in np.unique(self.columns):
            spread = _spread(problem, column, len(self.weights))
            own = self.columns == column
            gains[:, own] = np.linalg.lstsq(
                spread.T @ self.weights[:, own], spread.T @ lqr.feedforward[:, :, column], rcond=None
            )[0].T
        return gains


NO_FEATURES = Features(np.zeros((0, 0)), np.zeros(0, np.int64))


@remembered
def features_of(problem: Problem) -> Features:
    """Their size is that of states in `Problem.scales`, by what they do to the control."""
    rows = rows_ahead(problem)
    if not any(rows):
        return NO_FEATURES
    assert problem.family
    nominal = preview_lqr(problem, problem.defaults)
    values = values_between(problem.family.lower, problem.family.upper, _VALUES, 22)
    others = [preview_lqr(problem, p) for p in values]
    most = min(_MOST_EACH, _MOST // sum(map(bool, rows)))
    banks = [_bank(problem, nominal, others, column, most) for column in range(len(rows))]
    weights = np.hstack([np.pad(bank, ((0, max(rows) - len(bank)), (0, 0))) for bank in banks])
    features = Features(weights, np.repeat(np.arange(len(rows)), [bank.shape[1] for bank in banks]))
    size = np.linalg.norm([features.gains(problem, p) for p in values]) / np.sqrt(_VALUES)
    feedback = np.linalg.norm(nominal.gain[:, : problem.dimension] * problem.scales)
    return Features(weights * (size / feedback if size and feedback else 1.0), features.columns)


def _bank(problem: Problem, nominal: PreviewLqr, others: list[PreviewLqr], column: int, most: int) -> Array:
    """(rows, count): features of one signal that are uncorrelated and of size 1 over likely windows."""
    rows = rows_ahead(problem)[column]
    if not rows:
        return np.zeros((0, 0))
    spread = _spread(problem, column, rows)
    costs = np.sqrt(nominal.curvatures)
    exact = _unit((nominal.feedforward[:rows, :, column] * costs).T @ spread)
    elsewhere = np.hstack([lqr.feedforward[:rows, :, column] * costs for lqr in others])
    course = _course(problem, nominal, column, spread, _influence(elsewhere))
    wanted = np.vstack([_FEEDFORWARD * _unit(elsewhere.T @ spread), _unit(course)])
    first = _components(exact, _EXACT)
    further = _components(wanted - wanted @ first.T @ first, _LEFT_OUT)[: max(most - len(first), 0)]
    return np.asarray(np.linalg.solve(spread.T, np.vstack([first, further]).T))


def _spread(problem: Problem, column: int, rows: int) -> Array:
    """L, such that L times white noise is a likely row of steps. A signal with a rate keeps its direction a while."""
    assert problem.family
    place = problem.signals.previewed[column]
    half_width = (problem.family.upper - problem.family.lower)[place] / 2
    step = min(np.abs(problem.signals.rates[place]).max() * problem.loop.sample_time, half_width)
    memory = 1 - step / half_width
    lags = np.subtract.outer(np.arange(rows), np.arange(rows))
    spread = np.tril(memory ** np.abs(lags))
    spread[:, 1:] *= np.sqrt(1 - memory**2)
    return np.asarray(spread * step / np.sqrt(1 + rows * step / half_width))


def _influence(feedforward: Array) -> Array:
    """How much each sample matters to the present control: the share of the feedforward that lies at it or beyond."""
    beyond = np.cumsum((feedforward**2).sum(axis=1)[::-1])[::-1]
    shares = np.sqrt(beyond / beyond[0]) if beyond[0] else np.linspace(1, 0, len(beyond))
    return np.asarray(shares[shares > _FADED])


def _course(problem: Problem, lqr: PreviewLqr, column: int, spread: Array, influence: Array) -> Array:
    """(any, rows): the states, the controls and the signal at each sample, in half-widths, under each likely window."""
    assert problem.family
    d = problem.dimension
    steps = np.zeros((*spread.shape, lqr.slopes.shape[1]))
    steps[:, :, column] = spread.T
    states, controls = lqr.run(steps, len(influence))
    signal = (np.cumsum(spread, axis=0) - spread)[: len(influence), :, None]
    course = np.concatenate([states[:-1, :, :d], controls, 0 * signal], axis=2)
    course += signal * np.r_[lqr.slopes[:, column], 1]
    signal_width = (problem.family.upper - problem.family.lower)[problem.signals.previewed[column]]
    widths = np.r_[problem.upper - problem.lower, np.ptp(problem.control_box, axis=0), signal_width]
    return np.asarray((influence[:, None, None] * course / widths).transpose(0, 2, 1).reshape(-1, len(spread)))


def _components(matrix: Array, least: float) -> Array:
    """The right singular vectors whose values exceed `least`, as rows, each with its largest entry positive."""
    _, sizes, axes = np.linalg.svd(matrix, full_matrices=False)
    axes = axes[sizes > least]
    return np.asarray(axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None])


def _unit(matrix: Array) -> Array:
    return np.asarray(matrix / (np.linalg.norm(matrix) or 1.0))
