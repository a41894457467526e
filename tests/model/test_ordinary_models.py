"""Models as users write them, which must be read rightly, or refused for the true cause."""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg

import ttgc
from ttgc.kernels.plant import compiled
from ttgc.symbolic.tape import Tape

A, B = np.array([[0, 1], [2, 0.0]]), np.array([[0], [1.0]])


def mass(**settings):
    return ttgc.Problem(lambda x, u: A @ x + B @ u, states=["q", "v"], controls=["u"], domain=(-1, 1), **settings)


def in_a_plane(drag, **settings):
    return ttgc.Problem(lambda x, u: u - drag(x), states=["vx", "vy"], controls=2, domain=(-2, 2), **settings)


def from_text(rate, tables=""):
    Path("plant.toml").write_text(
        f'states = ["v"]\ncontrols = ["u"]\n[dynamics]\nv = "{rate}"\n[cost]\nQ = 1\nR = 1\n'
        f"[domain]\nv = [-3, 3]\n{tables}"
    )
    return ttgc.load_problem("plant.toml")


def test_a_cross_term_is_lqrs_n():
    problem = mass(extra=lambda x, u: x[0] * u[0])
    assert problem.lqr == pytest.approx(scipy.linalg.solve_continuous_are(A, B, np.eye(2), 1, s=[[0.5], [0]]))


@pytest.mark.parametrize(
    "extra",
    [lambda x, u: 3 * x[0] * u[0], lambda x, u: 2.00001 * x[0] * x[1], lambda x, u: -0.05 * x[0] ** 4],
)
def test_a_cost_that_is_negative_as_a_whole_is_refused(extra):
    with pytest.raises(ttgc.InputError, match=r"it is negative.*Q and R do not make up for that"):
        mass(extra=extra)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("margin", [0, 1e-7, 1e-5])
def test_the_plant_may_rest_on_a_soft_limit(side, margin):
    problem = mass(extra=lambda x, u: 100 * np.maximum(side * x[0] - margin, 0) ** 2)
    costs = problem.running_cost(np.array([[side, 0.0], [-side, 0.0]]), np.zeros((2, 1)))
    assert costs == pytest.approx([101, 1], rel=1e-4)


@pytest.mark.parametrize(
    "extra",
    [
        lambda x, u: np.maximum(-x[1], 0),
        lambda x, u: np.hypot(x[1], u[0]),
        lambda x, u: np.sqrt(np.abs(x[0] * x[1])),
    ],
)
def test_a_true_kink_in_the_cost_is_refused(extra):
    with pytest.raises(ttgc.InputError, match="a slope or a kink"):
        mass(extra=extra)


@pytest.mark.parametrize(
    "drag",
    [
        lambda v: np.hypot(*v) * v,
        lambda v: np.linalg.norm(v) * v,
        lambda v: (0.5 * v[0] * v[0] + v[1] ** 2) ** 0.4 * v,
        lambda v: np.sqrt(np.abs(v)) * v,
        lambda v: np.maximum(v, 0) ** 1.5,
    ],
)
def test_drag_has_the_derivative_zero_at_rest(drag):
    problem = in_a_plane(drag)
    assert problem.lqr == pytest.approx(np.eye(2))
    x, w = np.array([0.3, -0.4]), ca.SX.sym("w", 4)
    rates = problem.dynamics_tape.expression(w)
    assert Tape.record(w, rates)(np.r_[x, 0, 0][None]).ravel() == pytest.approx(-drag(x), rel=1e-14)
    assert np.isfinite(Tape.record(w, ca.hessian(ca.sum1(rates), w)[0])(np.array([[0, 0, 0, 0], [*x, 0, 0]]))).all()


@pytest.mark.parametrize("drag", [lambda v: np.hypot(*v) + 0 * v, lambda v: np.sign(v) * np.sqrt(np.abs(v))])
def test_a_true_cusp_in_the_dynamics_is_refused(drag):
    with pytest.raises(ttgc.InputError, match="vx: there is no derivative at vx=0, vy=0"):
        in_a_plane(drag)


def test_a_soft_limit_on_a_norm_adds_no_curvature_at_rest():
    problem = in_a_plane(np.zeros_like, extra=lambda x, u: np.maximum(np.hypot(*u) - 1, 0) ** 2)
    assert problem.weights == pytest.approx(np.eye(4))
    assert problem.running_cost(np.zeros(2), np.array([3.0, 4.0])) == pytest.approx(25 + 16)
    assert compiled(problem).plant_at(np.empty(0)).slowest == pytest.approx(1)


@pytest.mark.parametrize("norm", [np.linalg.norm, lambda v: np.hypot(*v)])
def test_a_squared_norm_keeps_its_curvature(norm):
    assert in_a_plane(np.zeros_like, Q=0, extra=lambda x, u: 4 * norm(x) ** 2).lqr == pytest.approx(2 * np.eye(2))


@pytest.mark.parametrize(("end", "turns"), [(180, 57), (10, 3)])
def test_an_angle_in_degrees_is_refused(end, turns):
    with pytest.raises(ttgc.InputError, match=f"heading: .* spans {turns} turns.* in radians"):
        ttgc.Problem(lambda x, u: u, states=["heading"], controls=1, domain=(-end, end), angles=["heading"])


def test_a_pendulum_may_start_a_few_turns_away():
    problem = ttgc.Problem(lambda x, u: np.sin(x) + u, states=["a"], controls=1, domain=(-10, 10), angles=["a"])
    assert problem.lqr == pytest.approx(1 + np.sqrt(2))


@pytest.mark.parametrize("rest", [{"speed": 2, "gas": "free"}, {"speed": "free", "gas": 4}, {"speed": 2, "gas": 4}])
def test_a_position_that_never_rests_is_named(rest):
    def car(x, u):
        return [x[1], u[0] - x[1] ** 2]

    with pytest.raises(ttgc.InputError, match=r"way never rests, for its rate is 2 .* depends on way, so leave it out"):
        ttgc.Problem(car, states=["way", "speed"], controls=["gas"], domain=[(-9, 9), (0, 3)], equilibrium=rest)


KNOTS, VALUES = [-2, -0.5, 0, 1, 2.5], [-3, -1, 0, 0.5, 4]
POINTS = np.r_[np.linspace(-3, 3, 14), KNOTS][:, None]


@pytest.mark.parametrize(
    ("name", "table"),
    [("interp", lambda v: np.interp(v, KNOTS, VALUES)), ("spline", scipy.interpolate.CubicSpline(KNOTS, VALUES))],
)
def test_tables_in_a_file_are_numpys_and_scipys(name, table):
    problem = from_text(f"u - {name}(v, {KNOTS}, {VALUES})")
    assert problem.dynamics(POINTS, np.zeros(1)) == pytest.approx(-table(POINTS), abs=1e-13)
    assert problem.linearisation[0].item() == pytest.approx((table(-1e-7) - table(1e-7)) / 2e-7, rel=1e-6)
    varying = from_text(f"u - {name}(v, {KNOTS}, [-3, -1, 0, k/2, 4])", "[parameters]\nk = 2\n[varying]\nk = [1, 3]")
    assert varying.at(np.ones(1)).dynamics(POINTS, np.zeros(1)) == pytest.approx(-table(POINTS), abs=1e-13)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("interp(v, [0, 1], [0])", "2 knot.* and 1 value"),
        ("spline(v, [1, 0], [0, 1])", "must increase, but 0 follows 1"),
        ("interp(v, [0, u], [0, 1])", "without states"),
        ("interp([0, 1], [0, 1], v)", r"write a table as interp\(x, \[knots\], \[values\]\)"),
        ("spline(v, [0, 1], [0, 1/0])", "NaN or infinite"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(ttgc.InputError, match=message):
        from_text(f"u - {table}")


def test_scipys_splines_are_traced():
    cubic = scipy.interpolate.CubicSpline(KNOTS, VALUES, bc_type="natural")
    pair = scipy.interpolate.CubicSpline(KNOTS, np.column_stack([VALUES, np.square(VALUES)]))
    for table in (
        cubic,
        lambda v: cubic(v[..., 0], 1) * v[..., 0],
        lambda v: pair(v)[..., 1],
        scipy.interpolate.PchipInterpolator(KNOTS, VALUES),
        scipy.interpolate.make_interp_spline(KNOTS, VALUES, k=2),
        scipy.interpolate.CubicSpline(KNOTS, [1, 2, 0, 3, 1], bc_type="periodic"),
    ):
        problem = ttgc.Problem(lambda x, u, table=table: u - table(x), states=1, controls=1, domain=(-3, 3))
        assert problem.dynamics(POINTS, np.zeros(1)).ravel() == pytest.approx(-table(POINTS).ravel(), abs=1e-12)


def test_a_spline_that_does_not_cover_the_domain_is_refused():
    table = scipy.interpolate.CubicSpline(KNOTS, VALUES, extrapolate=False)
    with pytest.raises(ttgc.InputError, match="NaN or infinite at"):
        ttgc.Problem(lambda x, u: u - table(x), states=1, controls=1, domain=(-3, 3))


def swapped(kind, symbols, *names):
    u, x = (kind.sym(name, 2) for name in symbols)
    return ca.Function("f", [u, x], [ca.vertcat(x[1] + u[0], 2 * u[1] - x[0])], *names)


@pytest.mark.parametrize(
    "dynamics",
    [
        swapped(ca.SX, "ab", ["u", "x"], ["ode"]),
        swapped(ca.MX, "ab", ["control", "state"], ["ode"]),
        swapped(ca.SX, "ux"),
        swapped(ca.MX, "ux"),
        lambda u, x: [x[1] + u[0], 2 * u[1] - x[0]],
    ],
)
def test_the_names_of_a_functions_arguments_are_followed(dynamics):
    problem = ttgc.Problem(dynamics, states=2, controls=2, domain=(-1, 1))
    assert problem.dynamics(np.array([[1, 0.2]]), np.array([3.0, 4])).tolist() == [[3.2, 7]]


@pytest.mark.parametrize("names", [["torque", "x"], ["t", "x"]])
def test_arguments_in_an_unclear_order_are_refused(names):
    with pytest.raises(ttgc.InputError, match="not clear which is the state"):
        ttgc.Problem(swapped(ca.SX, "ab", names, ["ode"]), states=2, controls=2, domain=(-1, 1))


def test_a_state_may_be_called_u():
    Path("plant.toml").write_text(
        'states = ["u"]\ncontrols = ["x"]\n[dynamics]\nu = "2*x - u"\n[cost]\nQ = 1\nR = 1\n[domain]\nu = [-1, 1]'
    )
    in_python = ttgc.Problem(lambda u, x: 2 * x - u, states=["u"], controls=["x"], domain=(-1, 1))
    for problem in (ttgc.load_problem("plant.toml"), in_python):
        assert problem.dynamics(np.ones((1, 1)), np.array([3.0])).item() == 5
