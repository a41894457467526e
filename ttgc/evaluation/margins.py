"""How far the loop may differ from the controller's own while its verdict holds."""

import numpy as np

from ttgc.control.simulation import Feedback
from ttgc.evaluation.runs import gaps_of, kept_costs, quantile, run_from, time_allowed
from ttgc.evaluation.verdict import Verdict, stepping_for
from ttgc.threads import one_thread

MOST_SAMPLES = 1e5  # in LQR's slowest time constant
_SLACK = 1.1  # a controller that misses the gap may get this much worse when it is sampled
_FINEST = 2.0**-10  # of the search, in time constants
_RESOLUTION = 1.1  # as a ratio of sample times


def longest_sample_time(verdict: Verdict, feedback: Feedback, gap: float) -> float | None:
    """To 10%, with two digits; None if there is none, or if the loop loses a start even when it is continuous.

    The verdict holds while every reachable start settles and nine in ten stay within `gap`.
    """
    if verdict.settled < 1:
        return None
    problem = verdict.problem
    paths = verdict.paths.take(verdict.reachable)
    optimal = verdict.optimal[verdict.reachable]
    allowed = max(gap, _SLACK * verdict.gap_p90)
    ends = time_allowed(paths)
    hardest_first = np.array_split(np.argsort(-verdict.gaps), min(len(paths), 10))

    def holds(hold: float) -> bool:
        gaps = np.zeros(len(paths))
        for rows in hardest_first:
            loop = problem.loop._replace(sample_time=hold)
            costs = kept_costs(
                run_from(problem, feedback, paths.starts[rows], ends[rows], stepping_for(gap), loop=loop)
            )
            gaps[rows] = gaps_of(costs, optimal[rows])
            if np.isinf(costs).any() or quantile(gaps, 0.9) > allowed:
                return False
        return True

    slowest = problem.time_constant
    shortest = max(_FINEST * min(slowest, 30 / np.abs(problem.poles).max()), slowest / MOST_SAMPLES)
    good = bad = 2 * slowest
    with one_thread():
        while not holds(good := _two_digits(good / 2)):
            bad = good
            if bad < shortest:
                return None
        while bad > _RESOLUTION * good and (middle := _two_digits(np.sqrt(good * bad))) > good:
            if holds(middle):
                good = middle
            else:
                bad = middle
    return good


def _two_digits(number: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(number)) - 1)
    return float(f"{np.floor(number / unit + 1e-9) * unit:.2g}")
