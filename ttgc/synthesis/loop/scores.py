"""How a round's controller does on the held-out starts, and when that is good enough."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ttgc.control.controller import Controller
from ttgc.evaluation.runs import gaps_of, quantile
from ttgc.evaluation.verdict import MEAN_GAPS, Failures
from ttgc.runtime.arrays import Array

# The target allows one start in ten beyond the gap. The fit leaves room, because a verdict is a sample too: with this
# share beyond the gap, one on 200 starts is missed once in 25 times.
_MOST_BEYOND = 0.07
_CONFIDENCE = 0.95  # with which the held-out starts must show that
_ROOM = 0.9  # of the gap; the rest is for the errors of the costs, and for optima that the path solver missed
_CLOSE = 0.055  # up to this share beyond the gap, more held-out starts may show it
_TAIL = 0.01  # there is a tail if more than this share of them has over
_TAIL_GAPS = 10  # so many times the gap
_OUTLIER = 50
_FAR_SHARE, _FAR = 0.95, 3.0  # that share of the starts needs so many times the gap; one round rarely gains this much
_BEATS_LQR = 2e-4  # a smaller gain over LQR is within the error of the costs


class Score(NamedTuple):
    """On the held-out starts that are reachable.

    `sluggish` is the share of the varying parameters' values at which the loop is slow near the equilibrium.
    """

    failures: Failures
    gaps: Array
    sluggish: float = 0.0
    missed_verdict: bool = False

    def within(self, share: float) -> float:
        return quantile(self.gaps, share)

    @property
    def mean(self) -> float:
        """Over the starts that are not lost."""
        gaps = self.gaps[np.isfinite(self.gaps)]
        return float(gaps.mean()) if len(gaps) else 0.0

    @property
    def typical(self) -> float:
        """The 90th percentile over the starts that are not lost."""
        return quantile(self.gaps[np.isfinite(self.gaps)], 0.9)

    @property
    def unsettled(self) -> float:
        """The share that keeps the limits, and is lost all the same."""
        return self.failures.lost - self.failures.passed

    @property
    def badness(self) -> float:
        """A start in a hundred that is lost is as bad as a hundredth more gap."""
        return self.typical + self.mean + self.failures.lost + self.sluggish

    def meets(self, gap: float) -> bool:
        """By Clopper and Pearson's upper bound on the share beyond the gap. Few starts can show no more than none."""
        beyond = self._beyond(gap)
        count = len(self.gaps)
        if self.failures.lost or self.missed_verdict or beyond == count or self.mean > MEAN_GAPS * gap:
            return False
        return not beyond or bool(betaincinv(beyond + 1, count - beyond, _CONFIDENCE) <= _MOST_BEYOND)

    def is_close(self, gap: float) -> bool:
        """It may well be good enough, but the starts are too few to show it."""
        is_sound = not self.failures.lost and self.mean <= MEAN_GAPS * gap
        return is_sound and not self.meets(gap) and self._beyond(gap) < _CLOSE * len(self.gaps)

    def may_be_last(self, gap: float) -> bool:
        return self.meets(gap) or self.is_close(gap)

    def is_cheap(self, gap: float) -> bool:
        return self.typical <= gap

    def is_within(self, other: Score, slack: float) -> bool:
        """A single start can decide a plain mean, so each counts only up to `_OUTLIER` times the slack."""
        own, others = (np.minimum(each.gaps, _OUTLIER * slack).mean() for each in (self, other))
        return self.within(0.9) <= other.within(0.9) + slack and bool(own <= others + slack)

    def _beyond(self, gap: float) -> int:
        return int((self.gaps > _ROOM * gap).sum())

    def is_far(self, gap: float) -> bool:
        return self.within(_FAR_SHARE) > _FAR * gap

    def has_tail(self, gap: float) -> bool:
        return self.within(1 - _TAIL) > _TAIL_GAPS * gap

    def is_better(self, other: Score, gap: float) -> bool:
        """By limits first, then by settling, then by cost."""
        return (self.failures, not self.meets(gap), self.badness) < (
            other.failures,
            not other.meets(gap),
            other.badness,
        )

    def beats(self, lqr: Score) -> bool:
        """In the same order. LQR is not screened, so failures count in whole held-out starts."""
        own, lqrs = ([int(share * len(self.gaps) + 1e-9) for share in each.failures] for each in (self, lqr))
        return own < lqrs or (own == lqrs and self.within(0.9) <= lqr.within(0.9) - _BEATS_LQR)


class Trial(NamedTuple):
    """A controller, its runs from the held-out starts, and what further runs have shown."""

    controller: Controller
    costs: Array  # infinite where the run failed
    passed: np.ndarray  # whether it passed a limit
    screened: Failures = Failures()
    sluggish: float = 0.0
    missed_verdict: bool = False
    is_small: bool = False  # its train was chosen for its size

    def score(self, optimal: Array) -> Score:
        reachable = np.isfinite(optimal)
        gaps = gaps_of(self.costs[reachable], optimal[reachable])
        failures = Failures(*map(max, Failures.of(self.passed[reachable], gaps), self.screened))
        return Score(failures, gaps, self.sluggish, self.missed_verdict)

    def extended(self, more: Trial) -> Trial:
        return self._replace(costs=np.r_[self.costs, more.costs], passed=np.r_[self.passed, more.passed])
