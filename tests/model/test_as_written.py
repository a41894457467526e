"""Definitions, mass matrices, equilibria, further costs, angles and ranges: in files and in Python."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from measuring import inside
from support import HERE, cli, example, variant

import ttgc
from ttgc.symbolic.tape import OPERATIONS, Op

PLANE = {"states": ["q", "v"], "controls": ["u"], "domain": (-1, 1)}


def test_operations_keep_their_codes():
    assert [op.name for op in Op] == [name for name, _ in OPERATIONS]


def test_a_mass_matrix_gives_the_rates_that_were_inverted_by_hand():
    by_hand, written = example("acrobot"), example("acrobot-mass")
    points, torques = 10 * inside(by_hand, 20), np.linspace(-5, 5, 20)[:, None]
    assert written.dynamics(points, torques) == pytest.approx(by_hand.dynamics(points, torques), rel=1e-11)
    assert written.beyond_box_fit is None


@pytest.mark.parametrize("size", [1, 2, 5])
def test_any_mass_matrix_is_solved_even_with_zeros_on_its_diagonal(size):
    rng = np.random.default_rng(size)
    base = np.eye(size)[::-1] + 0.1 * rng.normal(size=(size, size)) * (1 - np.eye(size))
    problem = ttgc.Problem(
        lambda x, u: u - x, states=size, controls=size, domain=(-1, 1), mass=lambda x: base * (2 + np.cos(x[0]))
    )
    x, u = rng.uniform(-1, 1, (2, size))
    assert problem.dynamics(x[None], u)[0] == pytest.approx(np.linalg.solve(base * (2 + np.cos(x[0])), u - x))


@pytest.mark.parametrize("entry", [lambda q: q - 0.4321, lambda q: (q - 0.4321) ** 2], ids=["crossing", "touching"])
def test_a_singular_mass_matrix_is_named_with_the_place(entry):
    with pytest.raises(ttgc.InputError, match=r"\[mass\] matrix: it is singular.* at q=0\.432"):
        ttgc.Problem(lambda x, u: [x[1], u[0]], mass={"states": ["v"], "matrix": lambda x: [[entry(x[0])]]}, **PLANE)


def test_a_definition_is_evaluated_once_and_serves_wherever_it_is_constant():
    assert (example("cstr").dynamics_tape.code[:, 0] == Op.EXP).sum() == 1
    file = variant(
        "pendulum", "[cost]", '[definitions]\nmost = "2*half"\nhalf = "g"\n[bounds]\nu = ["-half", "most"]\n[cost]'
    )
    assert ttgc.load_problem(file).control_bounds.tolist() == [[-9.81, 19.62]]


def test_free_values_are_solved_for():
    tanks = example("tanks")
    flows = np.array([0.071, 0.057]) * np.sqrt(2 * 981 * np.array([12.6, 13]))
    pumps = np.linalg.solve([[0.43 * 3.14, 0.66 * 3.29], [0.57 * 3.14, 0.34 * 3.29]], flows)
    assert tanks.holding == pytest.approx(pumps, rel=1e-11)
    assert tanks.equilibrium[:2].tolist() == [12.6, 13]


@pytest.mark.parametrize("seed", range(5))
def test_a_free_control_is_found_in_any_units_and_within_its_range(seed):
    unit, sign = 10.0 ** (4 * seed - 8), (-1) ** seed
    problem = ttgc.Problem(
        lambda x, u: [x[1], 9.81 - (u[0] / unit) ** 2 / (2 + x[0]) ** 2], equilibrium={"u": "free"}, R=unit**-2,
        bounds=sorted([0, 20 * sign * unit]), **PLANE,
    )  # fmt: skip
    assert problem.holding == pytest.approx([2 * sign * unit * 9.81**0.5], rel=1e-11)


def test_rounded_values_move_and_are_printed_while_zeros_stay():
    ran = cli("check", variant("acrobot", 'q1 = "pi"', "q1 = 3.142"), "--json")
    assert "moved to the nearest true one: q1=3.141592654." in ran.err
    assert list(ran.json["equilibrium"].values()) == pytest.approx([np.pi, 0, 0, 0, 0], abs=1e-12)


def test_a_curved_extra_cost_joins_lqrs_weights():
    problem = ttgc.Problem(lambda x, u: [x[1], u[0]], extra=lambda x, u: 3 * np.sin(x[0] + u[0]) ** 2, **PLANE)
    A, B, N = np.array([[0, 1], [0, 0]]), np.array([[0], [1]]), np.array([[3], [0]])
    P = scipy.linalg.solve_continuous_are(A, B, np.diag([4, 1]), [[4]], s=N)
    assert problem.lqr == pytest.approx(P)
    assert problem.gain == pytest.approx((B.T @ P + N.T) / 4)
    assert problem.running_cost(np.array([0.5, 1]), np.array([2.0])) == pytest.approx(5.25 + 3 * np.sin(2.5) ** 2)


def test_the_cost_sees_the_wrapped_angle():
    problem = example("swing-up")
    assert problem.running_cost(np.array([[0.5 - 6 * np.pi, 1], [4, 0]]), np.zeros(1)) == pytest.approx(
        [0.35, (4 - 2 * np.pi) ** 2]
    )


def test_each_new_key_changes_the_fingerprint_and_survives_a_copy():
    def dynamics(x, u, p):
        return [x[1], p["g"] * np.sin(x[0]) + u[0]]

    keys = [
        {}, {"bounds": 3}, {"bounds": (-3, 2)}, {"bounds": (-2, 3)}, {"bounds": (-3, None)}, {"angles": ["q"]},
        {"extra": lambda x, u: x[0] ** 4}, {"extra": lambda x, u: x[1] ** 4}, {"varying": {"g": (0, 2)}},
        {"mass": [[1, 0], [0, 2]]},
    ]  # fmt: skip
    problems = [ttgc.Problem(dynamics, parameters={"g": 1}, **PLANE, **each) for each in keys]
    assert len({problem.digest for problem in problems}) == len(keys)
    assert [pickle.loads(pickle.dumps(each)).digest for each in problems] == [each.digest for each in problems]
    assert ttgc.Problem(dynamics, parameters={"g": 1}, bounds={"u": [-3, 3]}, **PLANE).digest == problems[1].digest


@pytest.mark.parametrize("name", ["hicks-set-point", "pvtol-fuel", "quadrotor-payload", "tanks-levels"])
def test_the_rest_follows_the_varying_parameters(name):
    family = example(name)
    for p in np.random.default_rng(0).uniform(family.family.lower, family.family.upper, (2, len(family.varying))):
        fixed, direct = family.at(p), example(name, **dict(zip(family.varying, p)))
        assert np.abs(fixed.dynamics(fixed.equilibrium[None], fixed.holding)).max() < 1e-11
        for key in ("equilibrium", "holding", "limits", "lqr"):
            assert getattr(fixed, key) == pytest.approx(getattr(direct, key), rel=1e-8, abs=1e-9)


def test_in_python_weights_bounds_and_the_equilibrium_may_follow_the_parameters():
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0] - np.sin(x[0])],
        **PLANE,
        parameters={"to": 0.2, "w": 1},
        varying={"to": (0, 0.9), "w": (1, 3)},
        Q=lambda p: [p["w"] ** 2, 1],
        bounds=lambda p: {"u": (-1, 1 + p["w"])},
        equilibrium=lambda p: {"q": p["to"], "u": "free"},
    )
    for fixed in (problem.at(np.array([0.8, 2])), problem.with_parameters({"to": 0.8, "w": 2})):
        assert (*fixed.holding, fixed.Q[0, 0], *fixed.control_bounds[0]) == pytest.approx(
            (np.sin(0.8), 4, -1, 3), rel=1e-10
        )


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("cstr", 'rate = "k*c"', 'rate = "k*c*twice"\ntwice = "2*rate"', "in the circle rate -> twice -> rate"),
        (
            "cstr",
            'rate = "k*c"',
            'rate = "k*c"\nU = "2"',
            "[definitions]: the name 'U' is used more than once, also in [parameters]",
        ),
        ("cstr", 'rate = "k*c"', 'rate = "kk*c"', "[definitions] rate: unknown name 'kk'"),
        ("cstr", "T = 324.5\n", "T = 328\n", "The nearest true equilibrium is c="),
        ("tanks", '"100*(max', '"-100*(max', "[cost] extra: it is negative"),
        ("tanks", '"100*(max', '"5 + 100*(max', "[cost] extra: it is 5 at the equilibrium"),
        ("tanks", '"100*(max', '"abs(h2 - 13) + 100*(max', "[cost] extra: it has a slope or a kink in h2"),
        ("tanks", "extra =", "extras =", "Did you mean 'extra'?"),
        ("tanks", "h4 = [1,", "h4 = [6,", "no equilibrium is within [domain] and [bounds]; it would need"),
        ("tanks", "v1 = [0.5, 8]", "v1 = [8, 0.5]", "[bounds] v1: expected [lower, upper] in that order"),
        ("tanks", 'h3 = "free"', "h3 = 9", "[equilibrium]: no values of h4, v1, v2"),
        ("acrobot-mass", '"I2 + coupling", "I2"]]', '"I2"]]', "[mass] matrix: expected 2 rows of 2 entries"),
        ("acrobot-mass", '["w1", "w2"]\nmatrix', '["w1", "w3"]\nmatrix', "[mass] states: unknown state 'w3'"),
        ("acrobot-mass", '"I2"]]', '"I2*torque"]]', "[mass] matrix, row 2: it must not depend on the controls"),
        ("swing-up", "sin(theta)", "theta", "[dynamics] omega: `angles` lists theta, but the equation changes"),
        ("swing-up", '["theta"]', '["teta"]', "angles: unknown state 'teta'. Did you mean 'theta'?"),
        ("pvtol-fuel", "m = [3, 5]", "m = [4.5, 5]", "[varying] m: [4.5, 5] does not hold the default"),
        ("pvtol-fuel", "m = [3, 5]", "mass = [3, 5]", "[varying]: unknown parameter 'mass'"),
        ("tanks-levels", "level1 = [10.5, 13]", "level1 = [10.5, 17]", "[varying] at level1=17"),
        ("tanks-levels", 'h1 = "level1"', "h1 = 12.6", "[varying] level1: nothing depends on it"),
    ],
)
def test_mistakes_get_the_file_the_key_and_the_cause(name, old, new, message):
    ran = cli("check", variant(name, old, new))
    assert (ran.status, ran.out) == (2, "")
    assert "mine.toml" in ran.err
    assert message in ran.err


@pytest.mark.parametrize(
    ("name", "cause"),
    [("hicks", "not symmetric"), ("f8-cubic", "not affine"), ("swing-up", "circle"), ("quadrotor-payload", "range")],
)
def test_the_box_fit_says_when_paths_are_needed(name, cause):
    for flags in (["--tol", 1e-3], ["--sampler", "pmp"]):
        ran = cli("fit", variant(name), "--out", "run", *flags, *HERE)
        assert ran.status == 2
        assert cause in ran.err
        assert "`paths` is needed" in ran.err
    with pytest.raises(ttgc.InputError, match="`paths` is needed"):
        ttgc.PMPSampler(example(name))


def test_members_of_earlier_releases_still_answer():
    problem = ttgc.Problem(lambda x, u: [x[0] + 2 * u[0]], states=1, controls=1, domain=(-1, 1), R=4, bounds=9)
    root = 1 + np.sqrt(2)  # of 2 P - P^2 + 1 = 0
    assert (problem.lqr.item(), problem.gain.item(), problem.poles.item()) == pytest.approx((root, root / 2, 1 - root))
    assert (
        problem.steer(np.ones((1, 1)), np.ones((1, 1))).item() == problem.steering_tape(np.ones((1, 1))).item() == -0.25
    )
    assert (problem.rates(np.ones((1, 1)), np.ones(1)).item(), problem.control_factor.item()) == (3, 0.5)
    assert (problem.limits.tolist(), problem.further, problem.require_box_fit()) == ([[-9, 9]], None, None)
    assert float(problem.affine_form()[2]) == 2
