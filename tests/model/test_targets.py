"""Set-points on or past a limit."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize
from support import FIXTURES, example, variant

import ttgc

INPUTS = FIXTURES / "inputs"


def targets(problem, p):
    return np.hstack(problem.rest_at(np.reshape(p, (-1, len(problem.varying))))[:2])


def test_a_set_point_stops_twice_the_margin_before_the_nearer_limit():
    """At rest u = x/2. The rooms are 2 for x, from the domain, and 1.25 for u."""
    problem = ttgc.Problem(
        lambda x, u: 2 * u - x, states=["x"], controls=["u"], domain=(-2, 2), sample_time=0.1, parameters={"aim": 0},
        varying={"aim": (-3, 3)}, equilibrium=lambda p: {"x": p["aim"], "u": "free"},
        bounds={"x": (-np.inf, 1.5), "u": (-0.5, 2)}, extra=lambda x, u, p: (x[0] - p["aim"]) ** 2,
    )  # fmt: skip
    problem, aims = pickle.loads(pickle.dumps(problem)), np.linspace(-3, 3, 601)
    best = np.clip(aims, 2 * (-0.5 + 0.04 * 1.25), 1.5 - 0.04 * 2)
    assert targets(problem, aims) == pytest.approx(np.column_stack([best, best / 2]), abs=1e-9)
    assert [problem.moved_by(np.array([aim])) for aim in (-2, 1.4, 1.45)] == ["[bounds] u", None, "[bounds] x"]
    assert problem.excesses(np.array([[1.42]]), np.array([[0.71]]), np.array([[3.0]])).item() == pytest.approx(-0.04)
    assert problem.at(np.array([3.0])).running_cost(np.array([0.42]), np.array([0.71])) == pytest.approx(2)


def test_the_weights_choose_among_the_steady_states_on_a_curved_limit():
    problem = ttgc.Problem(
        lambda x, u: u, states=["a", "b"], controls=2, domain=(-1, 1), Q=[1, 4], parameters={"aim": 0},
        varying={"aim": (0, 1)}, equilibrium=lambda p: {"a": p["aim"], "b": p["aim"]},
        constraints={"disc": lambda x, u: x @ x - 0.64},
    )  # fmt: skip
    limit = {"type": "ineq", "fun": lambda x: 0.64 - 0.04 * problem.constraints.rooms[0] - x @ x}
    assert problem.constraints.rooms[0] == pytest.approx(1, abs=0.01)
    for aim in (0.3, 0.6, 0.77, 1):
        best = minimize(lambda x, aim: [1, 4] @ (x - aim) ** 2, [0, 0], aim, constraints=limit, tol=1e-12).x
        assert targets(problem, aim)[0, :2] == pytest.approx(best, abs=2e-4)


def test_a_weak_pendulum_rests_on_the_nearer_side_of_what_it_cannot_hold():
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0] - np.sin(x[0]) - x[1]], states=["angle", "speed"], controls=["torque"], bounds=0.9,
        domain=[(-0.5, 3.7), (-3, 3)], parameters={"aim": np.pi / 2}, varying={"aim": (0, np.pi)},
        equilibrium=lambda p: {"angle": p["aim"], "torque": "free"},
    )  # fmt: skip
    edge = np.arcsin(0.9 * 0.96)
    assert targets(problem, [0.5, 1.5, 1.65, 3])[:, 0] == pytest.approx([0.5, edge, np.pi - edge, 3])


def test_a_reactor_that_is_asked_for_too_much_gives_its_most_and_says_so(caplog):
    problem = ttgc.load_problem(INPUTS / "reactor-most.toml")
    assert problem.equilibrium[:3] == pytest.approx([2 - 0.04 * 0.8, 1.1, 140 - 0.04 * 7], abs=2e-3)
    assert np.abs(problem.dynamics(problem.equilibrium[None], problem.holding)).max() < 1e-8
    assert "lies on or past [bounds] Ca" in caplog.text


def test_a_limit_on_which_every_steady_state_lies_gives_way_by_a_thousandth():
    problem = ttgc.load_problem(INPUTS / "stop-and-go.toml")
    assert (targets(problem, 0).tolist(), problem.moved_tape) == ([[5, 0, 0, 0]], None)
    excesses = problem.excesses(np.array([[5, 0, 0], [5, -0.016, 0]]), np.zeros((2, 1)), np.zeros((2, 1)))
    assert excesses[:, 0] == pytest.approx([-0.04, 0], abs=1e-12)


def test_a_range_that_no_steady_state_can_follow_is_refused(tmp_path):
    (path := tmp_path / "car.toml").write_text((INPUTS / "stop-and-go.toml").read_text().replace("[0,33]", "[0,28]"))
    with pytest.raises(ttgc.InputError, match=r"\[varying\] at vl=30, \[bounds\] v: .* no steady state was found"):
        ttgc.load_problem(path)


def test_a_set_point_just_inside_its_limit_stays_and_keeps_its_room():
    problem = ttgc.load_problem(variant("rocket", "z = [-0.5, inf]", "z = [-0.01, inf]"))
    assert (problem.equilibrium == example("rocket").equilibrium).all()
    assert problem.room_tape(np.empty((1, 0)))[0, 1, 0] == 0.01
