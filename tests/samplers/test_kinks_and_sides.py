"""Paths of models that are not smooth or not convex, against known values and smooth forms of the same problems."""

import numpy as np
import pytest
from measuring import inside
from support import example

import ttgc
from ttgc.reading.problem_file import problem_from_tables
from ttgc.samplers.paths.survey import survey
from ttgc.samplers.paths.tracking import TrackingSampler


def problem_of(**tables):
    return problem_from_tables(tables, {}, "problem")


def mass(force, **tables):
    own = {"dynamics": {"q": "v", "v": force}, "cost": {"Q": 1, "R": 1}, "domain": {"q": [-2, 2], "v": [-2, 2]}}
    return problem_of(states=["q", "v"], controls=["u"], **own | tables)


def speed(drive, R, **tables):
    return problem_of(
        states=["w"], controls=["u"], sample_time=0.1, dynamics={"w": f"-0.5*w + 4*({drive})"}, cost={"Q": 1, "R": R},
        domain={"w": [-4, 4]}, bounds={"u": 1}, **tables,
    )  # fmt: skip


def point(obstacle, **tables):
    return problem_of(
        states=["x", "y"], controls=["a", "b"], dynamics={"x": "a", "y": "b"}, cost={"Q": 1, "R": 1},
        domain={"x": [-1, 4], "y": [-2, 2]}, constraints={"obstacle": obstacle}, **tables,
    )  # fmt: skip


def values(problem, states):
    return ttgc.PathSampler(problem)(np.array(states, float))[0]


def test_a_table_of_the_control():
    problem = mass("interp(u, [-3, -1, -0.3, 0.3, 1, 3], [-2, -1.4, -0.6, 0.6, 1.4, 2])")
    assert values(problem, [[1.5, 0.5], *inside(problem, 10)])[0] == pytest.approx(5.13, rel=1e-3)


@pytest.mark.parametrize("loop", [{}, {"sample_time": 0.1}])
def test_a_clipped_control_costs_what_a_bounded_one_does(loop):
    bounded = mass("u", bounds={"u": [-0.7, 0.9]}, **loop)
    starts = inside(bounded, 8)
    assert values(mass("min(max(u, -0.7), 0.9)", **loop), starts) == pytest.approx(values(bounded, starts), rel=1e-3)


def test_a_clipped_state():
    """Far out, the position moves at the clip's speed, and the speed is held there at no cost."""
    clipped = mass("u", dynamics={"q": "min(max(v, -0.5), 0.5)", "v": "u"})
    near, far = values(clipped, [[2, -0.5], [3, -0.5]])
    assert far - near == pytest.approx((3**3 - 2**3) / 3 / 0.5 + 0.5**2 / 0.5, rel=1e-3)
    assert np.isfinite(values(clipped, inside(clipped, 16))).all()


def test_fuel_that_reverse_thrust_wastes():
    problem = mass(
        "u - 1.5", sample_time=0.2, cost={"Q": 1, "R": 0.1, "extra": "abs(u) - u"}, equilibrium={"u": 1.5},
        domain={"q": [-4, 4], "v": [-0.5, 0.5]}, bounds={"v": 0.6},
    )  # fmt: skip
    assert values(problem, [[2, 0], *inside(problem, 10)])[0] == pytest.approx(6.450, rel=5e-4)


def test_a_pendulum_with_a_clipped_speed_swings_once():
    """The step and weights are those of Pendulum-v1 in Farama-Foundation/Gymnasium. The paths barely meet the clip."""
    problem = problem_of(
        states=["th", "w"], controls=["u"], angles=["th"], sample_time=0.05,
        definitions={"wn": "min(max(w + (15*sin(th) + 3*u)*0.05, -8), 8)"}, next={"th": "th + 0.05*wn", "w": "wn"},
        cost={"Q": [1, 0.1], "R": 0.001}, domain={"th": ["-pi", "pi"], "w": [-1, 1]}, bounds={"u": 2},
    )  # fmt: skip
    starts = [[0.861, -0.46], [1.157, -0.063], [-0.9345, 0.7555]]
    assert values(problem, starts) == pytest.approx([121.8, 118.7, 121.3], rel=2e-3)


def test_a_dead_zone_that_leaks():
    """One without any slope at the equilibrium is refused."""
    problem = speed("max(u - 0.3, 0) + min(u + 0.3, 0) + 1e-4*u", 0.1)
    assert values(problem, [[3], [-1.5]]) == pytest.approx([2.392, 0.382], rel=2e-3)


@pytest.mark.parametrize(("band", "sign"), [("(u - 0.1)*(u - 0.7) >= 0", -1), ("abs(u + 0.4) >= 0.3", 1)])
def test_each_side_of_a_forbidden_band_is_tried(band, sign):
    problem = speed("u", 5, constraints={"rough": band})
    assert values(problem, sign * np.array([[4], [3], [2]])) == pytest.approx([6.972, 3.970, 1.842], rel=5e-4)
    paths = ttgc.PathSampler(problem).paths(sign * np.linspace(0.5, 2, 16)[:, None])
    assert (np.abs(sign * paths.controls + 0.4) > 0.299).all()
    assert ((sign * paths.demands + 0.4) * (sign * paths.controls + 0.4) > 0).all()


def test_an_obstacle_in_line_with_the_start_is_passed():
    assert values(point("(x - 1.5)^2 + y^2 >= 0.25"), [[3, 0]]) == pytest.approx(9.828, rel=3e-4)
    # Turned about the goal, and moved there by parameters.
    moved = point(
        "(x - a0)^2 + (y - b0)^2 >= 0.25", parameters={"a0": 1.5, "b0": 0}, varying={"a0": [1, 2], "b0": [-1, 1]}
    )
    assert ttgc.PathSampler(moved).paths(np.array([[2.4, 1.8, 1.2, 0.9]])).costs == pytest.approx(9.828, rel=3e-4)


def test_kinks_under_moving_signals():
    tables = {"sample_time": 0.1, "parameters": {"r": 0}, "varying": {"r": [-1, 1]}, "equilibrium": {"q": "r"}}
    points = np.r_[0.3, 0, np.full(20, 0.5), -1.0][None]
    clipped, bounded = mass("min(max(u, -0.4), 0.4)", **tables), mass("u", bounds={"u": 0.4}, **tables)
    costs = [TrackingSampler(problem, 21).paths(points).costs[0] for problem in (clipped, bounded)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-3) and np.isfinite(costs[0])


def test_only_problems_with_kinks_or_holes_lose_their_stored_paths():
    smooth = mass("u - v*abs(v) - max(q - 1, 0)^2"), *map(example, ["tanks", "race-car", "rocket", "lane-change"])
    for problem in smooth:
        assert not any(survey(problem))
        assert not {"kinks", "holes"} & set(ttgc.PathSampler(problem).settings)
    for force in "u - max(q - 1, 0)", "u - sign(v + 1) + 1", "min(u, 2)":
        assert ttgc.PathSampler(mass(force)).settings["kinks"]
    assert ttgc.PathSampler(point("hypot(x - 2, y) >= 0.1")).settings["holes"]
