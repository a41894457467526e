"""The path sampler, against IPOPT's optima, closed forms and its own derivatives."""

import numpy as np
import pytest
import scipy.linalg
from measuring import inside, relative
from support import EXAMPLES, differences, example, references

import ttgc
from ttgc.samplers.paths.collocation.search import solve_paths

PLANTS = [
    "pendulum", "van-der-pol", "hicks", "f8", "cart-pole", "acrobot", "pvtol", "quadrotor", "allen-cahn-14",
    "burgers-16", "acrobot-mass", "cstr", "f8-cubic", "swing-up", "tanks",
]  # fmt: skip


@pytest.mark.parametrize("name", PLANTS)
def test_costs_are_ipopts_and_controls_keep_their_limits(name):
    (starts, optimal), problem = references(name), example(name)
    paths = ttgc.PathSampler(problem).paths(starts)
    assert np.array_equal(paths.solved, np.isfinite(optimal))
    assert (np.abs(paths.costs / optimal - 1) > 1e-3).sum() <= 1
    assert (paths.costs[paths.solved] < 1.002 * optimal[paths.solved]).all()
    controls = paths.controls[paths.solved]
    assert (np.abs(np.clip(controls, *problem.control_bounds.T) - controls) < 1e-12).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_plant_has_the_riccati_cost_in_any_units_however_stiff(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(4, 4)) - np.diag([0, 0, 0, 10.0 ** (2 * seed)]), rng.normal(size=(4, 2))
    P, units, speed = (
        scipy.linalg.solve_continuous_are(A, B, np.eye(4), np.eye(2)),
        10 ** rng.uniform(-4, 4, 4),
        1e3 ** (seed - 2),
    )
    problem = ttgc.Problem(
        lambda x, u: speed * units * (A @ (x / units) + B @ u), states=4, controls=2, Q=speed / units**2, R=speed,
        domain=np.outer(units, [-1, 1]),
    )  # fmt: skip
    z = rng.uniform(-1, 1, (6, 4)) * np.geomspace(1e-9, 10, 6)[:, None]
    values, gradients = ttgc.PathSampler(problem)(z * units)
    assert values == pytest.approx(((z @ P) * z).sum(axis=1), rel=5e-4)
    assert max(map(relative, gradients * units, 2 * z @ P)) < 5e-3


def test_a_sparse_jacobian_gives_the_same_costs():
    starts, optimal = references("burgers-64")
    problem = ttgc.load_problem(f"{EXAMPLES}/burgers.py:burgers")
    assert ttgc.PathSampler(problem)(starts[:6])[0] == pytest.approx(optimal[:6], rel=3e-4)


def test_it_finds_that_a_pendulum_may_better_swing_through_first():
    """Caught at once it costs 150.26. IPOPT, from a guess that lets it fall, gives this."""
    assert ttgc.PathSampler(example("pendulum"))([-0.916983, -4.946166])[0] == pytest.approx(36.5785, rel=1e-4)


def test_a_pendulum_swings_through_even_where_lqr_is_a_local_optimum():
    """LQR's run is next to an optimum that costs 56.6. IPOPT, from a guess that lets it fall, gives this."""
    assert ttgc.PathSampler(example("pendulum"))([0.1, 4.0])[0] == pytest.approx(36.0643, rel=3e-4)


@pytest.mark.parametrize("wide", [False, True])
def test_it_finds_that_a_pole_may_better_fall_and_swing_back(wide):
    starts, optimal = (each[[10, 25, 29]] for each in references("cart-pole"))
    paths = solve_paths(example("cart-pole"), np.vstack([starts, -starts]), wide=wide)
    assert paths.costs == pytest.approx(np.tile(optimal, 2), rel=1e-3)
    assert (np.abs(paths.states[:, :, 1]).max(axis=1) > 2).all()


def test_a_wide_search_finds_a_path_that_is_only_a_little_cheaper():
    """Caught at once, the pole costs 2650.5. IPOPT confirms the cheaper path."""
    problem, start = example("cart-pole"), np.array([[-0.3997, 0.7471, -0.9895, 0.6425]])
    assert solve_paths(problem, start, wide=True).costs == pytest.approx([2592.5], rel=1e-3)


def test_a_mode_that_costs_nothing_sets_no_time_scale():
    """LQR all but ignores the grid's common angle, whose time constant is 7e8. So a shift of it changes nothing."""
    problem = example("grid")
    start = inside(problem, 1)
    shift = np.repeat([0.05, 0], 10)
    paths = solve_paths(problem, np.vstack([start, start + shift]))
    assert paths.costs == pytest.approx([0.05914, 0.05914], rel=2e-3)  # IPOPT's, on 60 intervals
    assert problem.time_constant == pytest.approx(0.994, rel=1e-3)


def test_the_equilibrium_costs_nothing():
    problem = example("hicks")
    value, gradient = ttgc.PathSampler(problem)(problem.equilibrium)
    assert (value, *gradient) == (0, 0, 0)


@pytest.mark.parametrize("x", [0.3, 2.0, -1.5])
def test_an_integrator_with_a_range_has_its_closed_form(x):
    """The control is -x, clipped. Until it leaves its limit, the cost is the integral of x^2 + limit^2."""
    problem, limit = (
        ttgc.Problem(lambda x, u: u, states=1, controls=1, domain=(-2, 2), bounds=(-1, 0.5)),
        1 if x > 0 else 0.5,
    )
    size = abs(x)
    exact = x**2 if size <= limit else limit**2 + (size**3 - limit**3) / (3 * limit) + limit * (size - limit)
    assert ttgc.PathSampler(problem)([x])[0] == pytest.approx(exact, rel=3e-4)


@pytest.mark.parametrize("name", ["f8-cubic", "tanks"])
def test_the_gradient_is_the_costs_and_each_point_is_a_sample(name):
    sampler = ttgc.PathSampler(problem := example(name))
    points, step = inside(problem, 5), 0.01 * (problem.upper - problem.lower).min()
    assert relative(sampler(points)[1], differences(lambda x: sampler(x)[0], points, step)) < 0.02
    paths = sampler.paths(points)
    assert sampler(paths.states[:, 6])[0] == pytest.approx(paths.values[:, 6], rel=2e-3)


def test_a_concave_hamiltonian_still_demands_the_limit_that_is_optimal():
    problem = ttgc.Problem(lambda x, u: [x[1], np.tan(u[0])], states=2, controls=1, domain=(-5, 5), bounds=0.8, R=0.1)
    paths = ttgc.PathSampler(problem).paths(inside(problem, 20))
    assert (paths.weights > 0).all()
    assert np.clip(paths.demands, -0.8, 0.8) == pytest.approx(paths.controls)
    assert (paths.controls[:, 0, 0] * paths.gradients[:, 0, 1] < 0).all()


@pytest.mark.parametrize("wide", [False, True])
def test_a_path_does_not_depend_on_its_batch(wide):
    problem = example("cart-pole")
    starts = inside(problem, 12)
    alone = [solve_paths(problem, start[None], wide=wide).table[0] for start in starts[::-1]]
    assert np.array_equal(solve_paths(problem, starts, wide=wide).table, alone[::-1])


def test_a_start_that_cannot_be_brought_back_is_named():
    problem = ttgc.Problem(lambda x, u: x + u, states=["q"], controls=1, domain=(-2, 2), bounds=1)
    with pytest.raises(ttgc.SampleError, match=r"No optimal path to rest at q=1\.5") as caught:
        ttgc.PathSampler(problem)([[0.99], [1.5]])
    assert caught.value.solved.points.tolist() == [[0.99]]


def test_varying_parameters_give_the_paths_of_the_fixed_problem():
    family, values = example("pvtol-fuel"), {"m": 3.2, "J": 0.055}
    starts = inside(family, 4)
    paths = ttgc.PathSampler(family).paths(np.hstack([starts, np.tile([3.2, 0.055], (4, 1))]))
    assert paths.costs == pytest.approx(ttgc.PathSampler(example("pvtol", **values))(starts)[0], rel=5e-4)
