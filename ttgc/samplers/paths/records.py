"""Paths as the fit and the store see them: a fixed number of points each, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array

POINTS = 24  # per path; a path with fewer nodes repeats some, which share their duration
TIME, DURATION, COST_TO_GO, FIRST_STATE = range(4)  # the first columns of a point
TOUCHING = 1e-3  # a path that comes this near its margin, in rooms, touches it
_MOST_GAINS = 256  # entries per point; larger gains are not kept


@dataclass(frozen=True)
class Layout:
    """The columns of a point: [time | duration | V | x | grad V | control | demand | weight | gain | excess].

    `states` counts the loop's state, which may include the last control. The excess needs constraints.
    """

    states: int
    controls: int
    is_constrained: bool = False
    signal_rows: int = 1  # in a start's table of parameters; with more, a path's points are its first samples

    @staticmethod
    def of(problem: Problem) -> Layout:
        return Layout(problem.order, len(problem.controls), problem.is_constrained)

    @property
    def has_gains(self) -> bool:
        return self.states * self.controls <= _MOST_GAINS

    @property
    def sizes(self) -> tuple[int, ...]:
        d, m = self.states, self.controls
        return 1, 1, 1, d, d, m, m, m, m * d * self.has_gains, *[1] * self.is_constrained

    @property
    def width(self) -> int:
        return sum(self.sizes)


@dataclass(frozen=True)
class Paths:
    """N paths of K points. A start without a path has an infinite cost, and zeros in `table`.

    The optimal control is the `demand`, clipped to the limits. Another control u raises the cost at the rate
    `weight` ((u - demand)^2 - (optimal - demand)^2), summed over the controls. `gain` is the demand's Jacobian in x.
    """

    layout: Layout
    starts: Array  # (N, d + rows q): the states, and the varying parameters at each sample; the last row holds
    costs: Array  # (N,)
    table: Array  # (N, K, width)

    @staticmethod
    def none(layout: Layout, starts: Array) -> Paths:
        """No path from any of the starts."""
        return Paths(layout, starts, np.full(len(starts), np.inf), np.zeros((len(starts), POINTS, layout.width)))

    def __len__(self) -> int:
        return len(self.costs)

    def take(self, rows: np.ndarray | slice) -> Paths:
        return Paths(self.layout, self.starts[rows], self.costs[rows], self.table[rows])

    @staticmethod
    def join(parts: Sequence[Paths]) -> Paths:
        columns = zip(*((part.starts, part.costs, part.table) for part in parts))
        return Paths(parts[0].layout, *map(np.concatenate, columns))

    def improved(self, rows: np.ndarray, others: Paths) -> tuple[Paths, np.ndarray]:
        """With each of the `others`, which are from the starts at `rows`, where it is better; and those rows."""
        own = self.take(rows)
        is_better = np.where(own.inside, others.inside & (others.costs < own.costs), others.inside | ~own.solved)
        is_better &= others.solved
        paths = Paths(self.layout, self.starts, self.costs.copy(), self.table.copy())
        paths.costs[rows[is_better]] = others.costs[is_better]
        paths.table[rows[is_better]] = others.table[is_better]
        return paths, rows[is_better]

    @property
    def points(self) -> Array:
        """What a cache or a cluster was asked for."""
        return self.starts

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.costs)

    @property
    def inside(self) -> np.ndarray:
        """Solved, and keeping the margin. Any other solved path comes back inside as soon as it can."""
        return np.asarray(self.solved & (self.excesses <= 0).all(axis=1))

    @property
    def excesses(self) -> Array:
        """(N, K): how far the path passes the margin from each point on, in rooms; (N, 0) without constraints."""
        return self._part(9)[..., 0] if self.layout.is_constrained else self.table[:, :0, 0]

    @property
    def signals(self) -> Array:
        """(N, rows, q)."""
        tables = self.starts[:, self.layout.states :]
        return tables.reshape(len(self), self.layout.signal_rows, tables.shape[1] // self.layout.signal_rows)

    @property
    def parameters(self) -> Array:
        """At the starts."""
        return self.signals[:, 0]

    @property
    def nodes(self) -> tuple[Array, Array]:
        """The state (N K, d) and the parameters (N K, q) of every point."""
        p = self.signals[:, np.minimum(np.arange(POINTS), self.layout.signal_rows - 1)]
        return self.states.reshape(-1, self.layout.states), p.reshape(len(self) * POINTS, p.shape[2])

    def _part(self, number: int) -> Array:
        first = sum(self.layout.sizes[:number])
        return self.table[:, :, first : first + self.layout.sizes[number]]

    @property
    def times(self) -> Array:
        return self._part(0)[..., 0]

    @property
    def durations(self) -> Array:
        """The time for which each point stands."""
        return self._part(1)[..., 0]

    @property
    def values(self) -> Array:
        return self._part(2)[..., 0]

    @property
    def states(self) -> Array:
        return self._part(3)

    @property
    def gradients(self) -> Array:
        return self._part(4)

    @property
    def controls(self) -> Array:
        return self._part(5)

    @property
    def demands(self) -> Array:
        return self._part(6)

    @property
    def weights(self) -> Array:
        return self._part(7)

    @property
    def gains(self) -> Array:
        """(N, K, m, d), or (N, K, m, 0) if they are not kept."""
        return self._part(8).reshape(
            len(self), POINTS, self.layout.controls, self.layout.states * self.layout.has_gains
        )
