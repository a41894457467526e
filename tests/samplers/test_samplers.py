import pickle

import numpy as np
import pytest
import scipy.linalg
from baselines import matrices_and_derivatives, paper_recipe, plain_pontryagin
from measuring import inside, relative
from support import differences, ridge

import ttgc
from ttgc import problems


def with_varying_input():
    return ttgc.Problem(
        lambda x, u: [x[1] + 0.3 * x[0] * u[1], x[0] ** 3 + (2 + np.cos(x[0])) * u[0] + x[1] * u[1]],
        semilinear=lambda x: [[0, 1], [x[0] ** 2, 0]],
        states=2,
        controls=2,
        R=[[2, 0.5], [0.5, 1]],
        domain=(-1, 1),
    )


def linear(A, B, **settings):
    A, B = np.array(A, dtype=float), np.array(B, dtype=float)
    return ttgc.Problem(
        lambda x, u: A @ x + B @ u, states=len(A), controls=B.shape[1], **{"domain": (-1, 1)} | settings
    )


def two_d_value(x):
    root = np.sqrt(x[:, 0] ** 4 + 1)
    other = np.sqrt(2 * root + 2 * x[:, 0] ** 2 + 1)
    return (root * other * x[:, 0] ** 2 + 2 * (root + x[:, 0] ** 2) * x[:, 0] * x[:, 1] + other * x[:, 1] ** 2) / 2


@pytest.mark.parametrize("derived", [False, True])
def test_sdre_matches_the_closed_form(derived):
    own = ttgc.Problem(lambda x, u: [x[1], x[0] ** 3 + u[0]], states=2, controls=1, Q=0.5, R=0.5, domain=(-1, 1))
    points = 2 * inside(own, 50)
    values, gradients = ttgc.SDRESampler(own if derived else problems.two_d())(points)
    assert values == pytest.approx(two_d_value(points), rel=1e-11)
    complex_step = np.column_stack([two_d_value(points + 1e-30j * unit).imag * 1e30 for unit in np.eye(2)])
    assert relative(gradients, complex_step) < 1e-11


@pytest.mark.parametrize(
    "build",
    [
        problems.lorenz,
        with_varying_input,
        problems.cucker_smale,
        lambda: problems.cucker_smale(12),
        problems.allen_cahn,
    ],
)
def test_sdre_matches_one_lyapunov_equation_per_state(build):
    problem = build()
    points = inside(problem, 4)
    for x, value, gradient in zip(points, *ttgc.SDRESampler(problem)(points)):
        expected = paper_recipe(x, *matrices_and_derivatives(problem, x), problem.Q, problem.R)
        assert value == pytest.approx(expected[0], rel=1e-9)
        assert relative(gradient, expected[1]) < 1e-9


def test_a_derived_factorisation_has_a_consistent_gradient():
    sampler = ttgc.SDRESampler(problem := problems.cart_pole())
    points = inside(problem, 10)
    assert relative(sampler(points)[1], differences(lambda x: sampler(x)[0], points)) < 1e-7


def test_a_sample_depends_on_neither_its_batch_nor_its_process():
    sampler = ttgc.SDRESampler(problem := problems.cucker_smale(8))
    points = inside(problem, 9)
    assert np.array_equal(sampler(points)[1][::-2], pickle.loads(pickle.dumps(sampler))(points[::-2])[1])


@pytest.mark.parametrize("seed", range(12))
def test_badly_scaled_states_give_the_same_values(seed):
    rng = np.random.default_rng(seed)
    d = int(rng.choice([2, 5, 14]))
    A, B, units = rng.normal(size=(d, d)), rng.normal(size=(d, 1 + d // 2)), 10 ** rng.uniform(-4, 4, d)
    problem = linear(A * units[:, None] / units, B * units[:, None], Q=units**-2, domain=np.outer(units, [-1, 1]))
    P, x = scipy.linalg.solve_continuous_are(A, B, np.eye(d), np.eye(B.shape[1])), rng.uniform(-1, 1, d)
    value, gradient = ttgc.SDRESampler(problem)(x * units)
    assert value == pytest.approx(x @ P @ x, rel=1e-9)
    assert relative(gradient * units, 2 * P @ x) < 1e-9


@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5, 1e-7, 1e-10, 0])
def test_a_nearly_unstabilisable_point_is_right_or_refused(gap):
    problem = ttgc.Problem(lambda x, u: [x[0] + (1 - x[0]) * u[0]], states=1, controls=1, domain=(-1, 1))
    b, refusal = 1 - (x := 1 - gap), ""
    try:
        assert ttgc.SDRESampler(problem)([x])[0] == pytest.approx(
            x**2 * (1 + np.hypot(1, b)) / (b**2 or np.nan), rel=1e-9
        )
    except ttgc.SampleError as error:
        refusal = str(error)
    assert (gap < 1e-4 and "at x1=" in refusal) or not refusal


@pytest.mark.parametrize(
    ("problem", "value", "gradient"),
    [
        (problems.two_d(2), 70.191875, (109.02755, 30.54130)),
        (problems.two_d_bounded(25), 80.909054, (154.59007, 42.71945)),
        (problems.two_d_bounded(20), 91.508388, (219.05187, 59.86323)),
    ],
)
@pytest.mark.parametrize("horizon", [None, 10])
def test_pontryagin_matches_reference_values(problem, value, gradient, horizon):
    sample = ttgc.PMPSampler(problem, horizon=horizon)([2.0, 2.0])
    assert np.r_[sample] == pytest.approx([value, *gradient], rel=1e-5)


@pytest.mark.parametrize("A", [[[0, 1], [4, 0]], [[-1000, 999], [1, 0.5]], [[0, 20], [-20, 0.1]]])
def test_pontryagin_is_lqr_on_unstable_stiff_and_oscillating_systems(A):
    problem = linear(A, [[0], [1]])
    P, points = scipy.linalg.solve_continuous_are(A, [[0], [1]], np.eye(2), 1), inside(problem, 3)
    values, gradients = ttgc.PMPSampler(problem)(points)
    assert values == pytest.approx(((points @ P) * points).sum(axis=1), rel=1e-5)
    assert relative(gradients, 2 * points @ P) < 1e-5


def test_pontryagin_matches_plain_solve_bvp():
    x = np.array([0.4, -0.3, 0.2, 0.5])
    expected = plain_pontryagin(2, x, 20, 1e-6)
    assert np.r_[ttgc.PMPSampler(problems.cucker_smale())(x)] == pytest.approx(np.r_[expected], rel=1e-5)


def test_a_point_without_a_solution_is_named_and_its_batch_kept():
    with pytest.raises(ttgc.SampleError, match=r"at x1=2\.5, x2=2\.5.*Shrink") as caught:
        ttgc.PMPSampler(problems.two_d_bounded(20))([[1, 1], [2.5, 2.5]])
    assert caught.value.solved.points.tolist() == [[1, 1]]


def test_noise_is_seeded_by_point_and_has_its_size():
    points = np.random.default_rng(0).normal(size=(2000, 2)) / 4
    first, other = (ttgc.NoisySampler(ridge, 0.1, seed) for seed in (1, 2))
    assert np.array_equal(first(points)[1][::-1], first(points[::-1])[1])
    assert (first(points)[1] - ridge(points)[1]).std() == pytest.approx(0.1, rel=0.05)
    assert (first(points)[0] != other(points)[0]).all()


def test_fingerprints_cover_what_changes_a_sample_and_nothing_else():
    sdre = ttgc.SDRESampler(problems.lorenz())
    others = [ttgc.SDRESampler(problems.lorenz(**{name: 2.5})) for name in ("gamma", "rho")]
    others += [ttgc.PMPSampler(problems.lorenz(), **given) for given in ({}, {"horizon": 5}, {"accuracy": 1e-4})]
    others += [ttgc.NoisySampler(sdre, 0.1), ttgc.NoisySampler(sdre, 0.1, 1), ttgc.NoisySampler(sdre, 0.2)]
    others += [ttgc.PMPSampler(problems.two_d_bounded(bound)) for bound in (20, 25)]
    assert len({sampler.fingerprint for sampler in (sdre, *others)}) == len(others) + 1
    assert ttgc.SDRESampler(problems.lorenz(box=3)).fingerprint == sdre.fingerprint
