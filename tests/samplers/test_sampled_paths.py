"""Paths of sampled and constrained loops, against SciPy's Riccati solutions, closed forms and IPOPT's optima."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from measuring import inside, relative
from support import FIXTURES, differences, example, references

import ttgc
from ttgc.evaluation.starts import Starts, Use, within_margin
from ttgc.kernels.integration import Stepping
from ttgc.kernels.plant import LQR, compiled, scaled_starts
from ttgc.samplers.paths.shooting.guesses import Guesser
from ttgc.samplers.paths.shooting.integration import Steps
from ttgc.simulation.runs import run_from

SAMPLED = ["masses", "motor", "cart-pole-50hz", "quadrotor-40hz", "f8-slew", "cstr-slew"]
CONSTRAINED = ["motor-circle", "rocket", "tanks-brim", "cart-pole-track", "race-car", "lane-change"]


def paths_from(problem, states):
    return ttgc.PathSampler(problem).paths(problem.starts_at(np.array(states, float), np.empty((len(states), 0))))


def over_ipopts(name, count=None):
    """The costs of paths from the reference starts, over the references."""
    starts, optimal = references(name)
    rows = np.flatnonzero(np.isfinite(optimal))[:count]
    paths = paths_from(example(name), starts[rows])
    assert paths.inside.all()
    return paths.costs / optimal[rows]


@pytest.mark.parametrize("name", [name for name in SAMPLED + CONSTRAINED if name != "cart-pole-track"])
def test_costs_are_ipopts(name):
    assert np.abs(over_ipopts(name, 8) - 1).max() < 1e-3


def test_costs_are_ipopts_or_a_neighbouring_optimums_where_a_cart_shakes_at_the_end_of_its_track():
    """One start has a dozen local optima within 0.4%, and rounding picks one. Another beats its reference by 1%."""
    ratios = over_ipopts("cart-pole-track")
    assert (np.abs(ratios - 1) > 1e-3).sum() <= 2
    assert (ratios > 1.001).sum() <= 1
    assert 0.98 < ratios.min() <= ratios.max() < 1.01


@pytest.mark.parametrize("name", ["motor", "motor-circle", "cstr-slew"])
def test_the_rest_of_a_path_is_the_optimum_from_there(name):
    """The first two come to rest long before their guesses do, so the solver drops stages."""
    problem = example(name)
    sampler = ttgc.PathSampler(problem)
    paths = sampler.paths(Starts(problem)(Use.VERDICT, 40, 3))
    paths = paths.take(paths.inside)
    assert len(paths) > 35
    middle = paths.states.shape[1] // 2
    rests = sampler.paths(paths.states[:, middle].copy())
    assert (np.abs(rests.costs - paths.values[:, middle]) < 1e-3 * paths.costs).all()


@pytest.mark.parametrize("name", ["motor", "tanks-brim"])
def test_no_step_is_read_before_it_is_written(name, monkeypatch):
    problem = example(name)
    states = references(name)[0][:8]
    expected = paths_from(problem, states)
    empty = Steps.empty

    def spoilt(*sizes):
        steps = empty(*sizes)
        steps.table[:] = steps.points[:] = np.nan
        return steps

    monkeypatch.setattr(Steps, "empty", spoilt)
    assert np.array_equal(paths_from(problem, states).table, expected.table)


def discrete_riccati(A, B, change, hold, delay):
    """For Q = R = I on [x | last], with the weights by quadrature."""
    d, m = B.shape
    field = np.block([[A, B], [np.zeros((m, d + m))]])
    x, last, u = np.split(np.eye(d + 2 * m), [d, d + m])
    cost = change * (u - last).T @ (u - last)
    for control, time in ((last, delay), (u, hold - delay)):
        y = np.vstack([x, control])
        square = scipy.integrate.quad_vec(lambda t: (flow := scipy.linalg.expm(field * t)).T @ flow, 0, time)[0]
        cost += y.T @ square @ y
        x = scipy.linalg.expm(field * time)[:d] @ y
    (F, G), n = np.hsplit(np.vstack([x, u]), [d + m]), d + m
    P = scipy.linalg.solve_discrete_are(F, G, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
    return P, np.linalg.solve(cost[n:, n:] + G.T @ P @ G, G.T @ P @ F + cost[n:, :n])


@pytest.mark.parametrize(
    ("hold", "delay", "change", "stiffness"),
    [(0.2, 0, 0, 0), (0.2, 0.07, 0, 0), (0.2, 0.2, 0.5, 0), (0.1, 0.05, 0, 1e4), (0.001, 0.0005, 0, 0)],
)
def test_a_linear_plant_has_the_discrete_riccati_solution_in_any_units(hold, delay, change, stiffness):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(3, 3)) + np.diag([1, 0, -stiffness])
    B = rng.normal(size=(3, 2))
    units = np.array([1e3, 1, 1e-3])
    P, K = discrete_riccati(A, B, change, hold, delay)
    problem = ttgc.Problem(
        lambda x, u: units * (A @ (x / units) + B @ u), states=3, controls=2, Q=1 / units**2,
        domain=np.outer(units, [-1, 1]), sample_time=hold, delay=delay, change=change or None,
    )  # fmt: skip
    assert problem.gain * np.r_[units, 1, 1][: problem.order] == pytest.approx(
        K[:, : problem.order], rel=1e-5, abs=1e-7
    )
    z = rng.uniform(-1, 1, (4, 3)) * np.geomspace(1e-9, 5, 4)[:, None]
    values, gradients = ttgc.PathSampler(problem)(z * units)
    assert values == pytest.approx(((z @ P[:3, :3]) * z).sum(axis=1), rel=5e-4)
    assert max(map(relative, gradients * units, 2 * z @ P[:3, :3])) < 1e-2


def test_the_sampled_optimum_tends_to_the_continuous_one():
    start = [0.45, 0.1, -0.2]
    continuous = ttgc.PathSampler(example("f8"))(start)[0]
    excess = np.array(
        [
            ttgc.PathSampler(example("f8").with_timing(hold, None))(start)[0] / continuous - 1
            for hold in (0.2, 0.1, 0.002)
        ]
    )
    assert 3 < excess[0] / excess[1] < 5  # of second order
    assert abs(excess[2]) < 4e-4 < excess[1]


def test_a_map_has_a_plain_sum_as_its_cost():
    problem = ttgc.Problem(lambda x, u: 1.2 * x + u, states=1, controls=1, domain=(-1, 1), discrete=True)
    P = scipy.linalg.solve_discrete_are([[1.2]], [[1]], [[1]], [[1]])[0, 0]
    assert (problem.sample_time, ttgc.PathSampler(problem)([0.5])[0]) == (1, pytest.approx(P / 4))


def test_the_stored_gain_is_the_derivative_of_the_optimal_control():
    problem = example("cart-pole-50hz")
    sampler = ttgc.PathSampler(problem)
    starts = np.array([[0.05, 0.03, 0, 0.1, 3.0], [-0.2, 0.05, 0.1, 0, -5.0]])
    slopes = differences(lambda s: sampler.paths(s).controls[:, 0], starts, 0.005)
    assert relative(sampler.paths(starts).gains[:, 0], slopes) < 0.02


def test_a_path_keeps_its_rates_and_does_not_depend_on_its_batch():
    problem = example("f8-slew")
    starts = references("f8-slew")[0][:12] * 1.2
    paths = paths_from(problem, starts)
    assert 0.099 < np.abs(paths.controls[..., 0] - paths.states[..., 3]).max() < 0.1 + 1e-5
    assert np.array_equal(paths.table[3], paths_from(problem, starts[3:4]).table[0])


def speed_limited_optimum(start, limit):
    """Of a double integrator, by a dense quadratic programme on a fine grid."""
    import casadi as ca

    count, h = 500, 0.02
    program = ca.Opti()
    x, u = program.variable(2, count + 1), program.variable(1, count)
    program.subject_to([x[:, 0] == start, program.bounded(-limit, x[1, :], limit)])
    program.subject_to([ca.diff(x[1, :], 1, 1) == h * u, ca.diff(x[0, :], 1, 1) == h * (x[1, :-1] + x[1, 1:]) / 2])
    cost = h * (ca.sumsqr(x) - ca.sumsqr(x[:, 0]) / 2 + ca.sumsqr(u))
    program.minimize(cost)
    program.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    return program.solve().value(cost)


def test_a_double_integrator_with_a_speed_limit_in_continuous_time():
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0]], states=["x", "v"], controls=1, domain=[(-2, 2), (-0.45, 0.45)], bounds={"v": 0.5}
    )
    starts = [[2.0, 0.0], [-1.8, -0.3]]
    optimal = [speed_limited_optimum(start, 0.49) for start in starts]
    assert ttgc.PathSampler(problem)(starts)[0] == pytest.approx(optimal, rel=5e-4)
    result = ttgc.synthesize(problem, verdict_starts=40)
    assert (result.converged, result.verdict.kept) == (True, 1)
    assert result.verdict.lqr_kept < 1
    run = ttgc.simulate(problem, result.controller, starts[0], 30)
    assert run.cost == pytest.approx(optimal[0], rel=0.01)
    assert 0.47 < np.abs(run.states[:, 1]).max() <= 0.5


def test_a_start_that_cannot_keep_the_margin_has_a_marked_path_that_comes_back():
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0]], states=["x", "v"], controls=["u"], domain=(-1, 1), bounds={"x": 1, "u": 1},
        sample_time=0.05,
    )  # fmt: skip
    paths = paths_from(problem, [[0.8, 1.0], [0.4, 1.0]])
    assert (paths.solved.tolist(), paths.inside.tolist()) == ([True, True], [False, True])
    assert paths.excesses[0, 0] == pytest.approx(0.8 + 1 / 2 - 0.98, abs=0.01)
    assert paths.excesses[0, -1] < 0
    with pytest.raises(ttgc.SampleError, match="keeps the constraints"):
        ttgc.PathSampler(problem)([0.8, 1.0])


@pytest.mark.parametrize("name", ["masses", "cstr-slew", "motor-circle"])
def test_every_run_that_settles_is_a_first_guess(name):
    problem = example(name)
    code = compiled(problem)
    plant = code.plant_at(np.empty(0))
    starts = scaled_starts(plant, Starts(problem)(Use.FITTED, 20))
    guesses, costs = Guesser(plant, code.loop_plant_at(np.empty(0)), problem.loop).run(LQR, starts, 60)
    assert guesses.lengths.all()
    assert costs == pytest.approx(
        run_from(problem, None, Starts(problem)(Use.FITTED, 20), 0, Stepping(1e-6)).costs, rel=0.03
    )


def test_a_start_that_uses_the_margin_is_drawn_just_inside_it():
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0]], states=["x", "v"], controls=1, domain=(-1, 1), bounds={"v": 0.5}, sample_time=0.1
    )
    starts = np.array([[1, -0.495], [1, -0.48], [1, -0.6]])
    moved = within_margin(problem, starts)
    assert -0.49 < moved[0, 1] < -0.488
    assert np.array_equal(moved[1:], starts[1:])


def test_paths_end_at_a_target_that_a_limit_has_moved():
    """From below, the integrator never meets the limit, so its value is LQR's."""
    problem = ttgc.Problem(
        lambda x, u: u, states=["x"], controls=["u"], domain=(-1, 1), bounds={"x": 1}, equilibrium={"x": 1.5}
    )
    assert 0.9 < problem.equilibrium[0] < 1
    assert paths_from(problem, [[-0.5]]).costs == pytest.approx((problem.equilibrium + 0.5) ** 2, rel=5e-4)
    reactor = ttgc.load_problem(FIXTURES / "inputs" / "reactor-most.toml")
    assert paths_from(reactor, inside(reactor, 8)).inside.all()
