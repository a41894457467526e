"""When a schedule's fit is new, and when its controller is worse than the one in place."""

import pytest
from support import PENDULUM

from ttgc_flows.fitting.job import FitJob
from ttgc_flows.schedules.promotion import worse

GOOD = {"starts": 200, "unreachable": 0.0, "settled": 1.0, "kept": 1.0, "gap_p90": 0.002}


def scenarios(failed=0, cost=10.0):
    return {"scenarios": {"count": 50, "failed": failed, "cost_mean": cost}}


@pytest.mark.parametrize(
    ("new", "old", "is_outdated", "said"),
    [
        ({"gap_p90": 0.0024}, {}, False, None),
        ({"gap_p90": 0.0026}, {}, False, "Its gap is 0.26%"),
        ({"gap_p90": 0.24}, {}, True, "Its gap is 24%"),
        ({"gap_p90": None}, {}, False, "Its gap is infinite"),
        ({"settled": 0.995, "gap_p90": 0.0}, {}, True, "199 of its runs settle"),
        ({"unreachable": 0.01}, {}, False, "198 of its runs settle"),
        ({"kept": 0.99}, {"settled": 0.5}, True, "198 of its runs keep"),
        ({"gap_p90": 0.009}, {"kept": 0.95}, True, None),
        ({"gap_p90": 1.64}, {"settled": 0.995}, False, "Its gap is"),
        (scenarios(cost=10.05), scenarios(), False, None),
        (scenarios(cost=11), scenarios(), False, "Its scenarios cost 11 "),
        (scenarios(failed=1, cost=9), scenarios(), True, "49 of its runs come through"),
        (scenarios(cost=11), scenarios(failed=1), True, None),
        ({"unreachable": 1.0}, {"unreachable": 1.0}, False, "It brings back none"),
    ],
)
def test_which_verdict_is_worse(new, old, is_outdated, said):
    fault = worse(GOOD | new, GOOD | old, is_outdated=is_outdated)
    assert fault is None if said is None else fault.startswith(said)


def test_a_fit_with_other_noise_is_another_fit():
    jobs = [
        FitJob.prepare(str(PENDULUM), {"noise.theta": noise}, {"sample_time": 0.02}) for noise in (0.01, 0.01, 0.02)
    ]
    assert jobs[0].identity == jobs[1].identity != jobs[2].identity
