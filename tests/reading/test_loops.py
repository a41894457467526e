"""The keys of sampled and constrained loops, and the mistakes that are made with them."""

import pickle

import numpy as np
import pytest
from support import cli, example, variant

import ttgc

MISTAKES = [
    ("cart-pole-50hz", "delay = 0.02", "delay = 30", "delay: 30 spans 1,500 samples, and the limit is 1,000"),
    ("cart-pole-50hz", "sample_time = 0.02", "", "delay: it needs a sample time"),
    ("cart-pole-50hz", "sample_time =", "dt =", "is called sample_time"),
    ("cart-pole-50hz", "sample_time =", "Ts =", "is called sample_time"),
    ("cart-pole-50hz", "sample_time = 0.02", "sample_time = -1", "sample_time: it must be positive"),
    ("cart-pole-50hz", "sample_time = 0.02", "sample_time = 20", "sample_time: the plant cannot be stabilised at 20"),
    ("cart-pole-50hz", "F = 80", "F = 80\nmargin = 0.1", "[bounds] margin: it goes above the tables"),
    ("cart-pole-50hz", "[cost]", "[next]\nx = 'x'\n[cost]", "[next] stands beside [dynamics]"),
    ("f8-slew", "sample_time = 0.1", "", "[rates] u: it needs a sample time"),
    ("f8-slew", "u = 1\n", "u = 0\n", "[rates] u: it must be positive"),
    ("f8-slew", "u = 1\n", "a = 1\n", "[rates]: unknown name 'a'"),
    ("masses", "sample_time = 0.5", "delay = 0.5", "discrete time takes whole samples"),
    ("masses", "change = 1e-4", "", "[cost] R: the matrix is not positive definite"),
    ("masses", 'v2 = "0.42', 'v2 = "q + 0.42', "[next] v2: unknown name 'q'"),
    ("cstr-slew", "sample_time = 0.25", "", "[cost] change: it needs a sample time"),
    ("rocket", "<= 0.25*fz", "< 0.25*fz", "[constraints] cone: write <= for <"),
    ("rocket", "<= 0.25*fz", "== 0.25*fz", "[constraints] cone: == leaves the loop no room"),
    ("rocket", " <= 0.25*fz", "", "[constraints] cone: expected text such as"),
    ("rocket", "hypot(fx, fy) <= 0.25*fz", "0 <= fz >= 1", "must point the same way"),
    ("rocket", "hypot(fx, fy) <= 0.25*fz", "1 <= 2", "[constraints] cone: no control can affect it"),
    ("rocket", "z = [-0.5, inf]", "vz = [0.2, inf]", "lies outside this limit, by 0.2"),
    ("rocket", "hypot(fx, fy) <= 0.25*fz", "z <= -1", "[constraints] cone: it and [bounds] z contradict each other"),
    ("rocket", "hypot(fx, fy) <= 0.25*fz", "fz >= 200", "it and [bounds] fz contradict each other"),
    ("rocket", "hypot(fx, fy) <= 0.25*fz", "2 <= x <= 1", "its two sides contradict each other"),
    ("rocket", "z = [-0.5, inf]", "z = [-0.5, 0.4]", "most often [bounds] z is passed"),
    ("rocket", "sample_time = 0.1", "sample_time = 0.1\nmargin = 2", "margin: it is a share"),
]


@pytest.mark.parametrize(("name", "old", "new", "message"), MISTAKES)
def test_a_mistake_gets_its_file_key_and_cause(name, old, new, message):
    ran = cli("fit", variant(name, old, new), "--out", "run", "--direct", "--workers", 0)
    assert ran.status == 2
    assert message in ran.err
    assert "mine.toml" in ran.err or "[domain]: none of" in ran.err  # starts are drawn after the file is read


def test_a_state_that_no_control_reaches_cannot_be_constrained():
    with pytest.raises(ttgc.InputError, match=r"\[bounds\] x2: no control can affect it"):
        ttgc.Problem(lambda x, u: [x[1] + u[0], -x[1]], states=2, controls=1, domain=(-1, 1), bounds={"x2": 2})


def test_a_sample_time_that_hides_an_oscillation_is_named():
    with pytest.raises(ttgc.InputError, match="turns by a multiple of pi"):
        ttgc.Problem(lambda x, u: [x[1], u[0] - x[0]], states=2, controls=1, domain=(-1, 1), sample_time=2 * np.pi)


def test_an_excess_is_minus_one_at_the_equilibrium_and_zero_at_the_limit():
    problem = example("rocket")
    states = np.array([[0, 0, 0, 0, 0, 0], [0, 0, -0.5, 0, 0, 0.0]])
    excesses = problem.excesses(states, np.array([problem.holding, [3, 4, 20]]), np.empty((2, 0)))
    assert problem.constraints.names == ("cone", "z")
    assert excesses == pytest.approx(np.array([[-1, -1], [0, 0]]))


def test_each_key_changes_the_digest_and_survives_a_copy():
    base = {"states": ["x"], "controls": ["u"], "domain": (-1, 1), "sample_time": 0.1}
    changes = [{}, {"sample_time": 0.2}, {"delay": 0.1}, {"rates": 3}, {"change": 1}, {"discrete": True}]
    changes += [{"bounds": {"x": 2}}, {"bounds": {"x": 2}, "margin": 0.1}, {"sample_time": None}]
    changes += [{"constraints": {"power": lambda x, u: x[0] * u[0] - 1}}]
    problems = [ttgc.Problem(lambda x, u: u, **base | change) for change in changes]
    assert len({problem.digest for problem in problems}) == len(changes)
    assert [pickle.loads(pickle.dumps(each)).digest for each in problems] == [each.digest for each in problems]
    assert problems[-2].with_timing(0.1, None).digest == problems[0].digest
