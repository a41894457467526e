"""Where a controller was fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ttgc.runtime.arrays import Array

_FLOOR = 1e-4  # of the largest variance; a direction that the states never took still gets this much
_MARGIN = 1.25  # beyond the farthest fitted state


@dataclass(frozen=True, eq=False)
class Region:
    """A box. For a fit from the user's own starts, also the ellipsoid |(x - centre)' axes| <= 1 around its paths.

    `trials` are those of the user's starts that the fit did not see, and `draw` is the seed of such random ones.
    """

    lower: Array
    upper: Array
    centre: Array | None = None
    axes: Array | None = None
    trials: Array | None = None
    draw: int = 0

    def __post_init__(self) -> None:
        d = len(self.lower)
        parts = {(d,): (self.upper, self.centre), (d, d): (self.axes,)}
        wrong = any(part is not None and part.shape != shape for shape, each in parts.items() for part in each)
        if wrong or (self.centre is None) != (self.axes is None):
            raise ValueError("the parts of the fitted region do not match")

    @staticmethod
    def around(states: Array, half_widths: Array, trials: Array) -> Region:
        centre, (lower, upper) = states.mean(axis=0), (states.min(axis=0), states.max(axis=0))
        scaled = (states - centre) / half_widths
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
        axes = axes / np.sqrt(np.maximum(variances, 0) + _FLOOR * (variances[-1] or 1.0))
        reach, room = np.linalg.norm(scaled @ axes, axis=1).max() or 1.0, (_MARGIN - 1) * (upper - lower) / 2
        return Region(lower - room, upper + room, centre, axes / (_MARGIN * reach * half_widths[:, None]), trials)

    def contains(self, states: Array) -> np.ndarray:
        rounding = 1e-12 * (self.upper - self.lower)
        inside = ((states >= self.lower - rounding) & (states <= self.upper + rounding)).all(axis=-1)
        if self.centre is not None and self.axes is not None:
            inside &= (((states - self.centre) @ self.axes) ** 2).sum(axis=-1) <= 1
        return np.asarray(inside)
