"""How a round's controller does on the held-out starts, and when that is good enough."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array
from ttgc.control.controller import Controller
from ttgc.evaluation.runs import gaps_of, quantile

WORST = 0.1  # gaps count up to this, in the choice of runs to learn from and of the best round
# The fit stops with room to spare, because the verdict and the user's own starts are other samples.
_SHARE = 0.95  # of the held-out starts must be within
_ROOM = 0.6  # this part of the gap
_TAIL = 0.01  # there is a tail if more than this share of them has over
_TAIL_GAPS = 10  # so many times the gap
_FAR = 3.0  # times the gap; one round rarely gains this much
_BEATS_LQR = 2e-4  # a smaller gain over LQR is within the error of the costs


class Score(NamedTuple):
    """On the held-out starts that are reachable. `lost` is the share that does not settle."""

    lost: float
    gaps: Array

    def within(self, share: float) -> float:
        return quantile(self.gaps, share)

    @property
    def badness(self) -> float:
        """A start in a hundred that is lost is as bad as doubling the typical gap, or as adding a hundredth to it."""
        typical = min(self.within(0.9), 1e3) + float(np.minimum(self.gaps, WORST).mean())
        return typical * (1 + 100 * self.lost) + self.lost

    def meets(self, gap: float) -> bool:
        return self.lost == 0 and self.within(_SHARE) <= _ROOM * gap

    def is_far(self, gap: float) -> bool:
        return self.within(_SHARE) > _FAR * gap

    def has_tail(self, gap: float) -> bool:
        return self.within(1 - _TAIL) > _TAIL_GAPS * gap

    def is_better(self, other: Score, gap: float) -> bool:
        return (not self.meets(gap), self.badness) < (not other.meets(gap), other.badness)

    def beats(self, lqr: Score) -> bool:
        return self.lost <= lqr.lost + 1 / len(self.gaps) and self.within(0.9) <= lqr.within(0.9) - _BEATS_LQR


class Trial(NamedTuple):
    """A controller, its costs from the held-out starts, and the share of the screened starts that it lost."""

    controller: Controller
    costs: Array
    screened: float = 0.0

    def score(self, optimal: Array) -> Score:
        reachable = np.isfinite(optimal)
        gaps = gaps_of(self.costs[reachable], optimal[reachable])
        return Score(max(float(np.isinf(gaps).mean()), self.screened), gaps)
