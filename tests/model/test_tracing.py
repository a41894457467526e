import casadi as ca
import control
import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import solve

import ttgc
from ttgc.model import lqr

SETTINGS = {"domain": (-2, 2)}
POINTS = np.random.default_rng(0).uniform(-2, 2, (30, 2))


def mass(x):
    return np.array([[2, np.sin(x[1])], [0.5, 2 + np.cos(x[0])]])


@pytest.mark.parametrize(
    "term",
    [
        lambda x: solve(mass(x), np.array([x[0], x[1]]))[0],
        lambda x: np.linalg.solve(mass(x).tolist(), [[x[0], 1], [x[1], 2]])[1, 0],
        lambda x: (np.linalg.inv(mass(x)) @ x)[1],
        lambda x: np.linalg.det(mass(x)) * x[0] + np.linalg.inv(2 * np.eye(2))[0, 0] * x[1],
        lambda x: np.clip(x[1], a_min=-1, a_max=1) + np.clip(x[0], None, 1) + x.clip(min=-0.5)[0],
        lambda x: np.where(np.logical_and(x[1] > -1, x[1] < 1), x[1], np.sign(x[1])),
        lambda x: np.where(np.logical_or(x[0] > 1, np.logical_not(x[1] < 1)), 1, x[0]),
        lambda x: np.where(((x[0] > 1) & ~(x[1] > 1)) | ((x[0] < -1) ^ np.logical_xor(x[1] < -1, False)), 1, x[0]),
        lambda x: np.where(np.any(x > 1), np.max(x), x[0]) + np.where(np.all(x > 0.5), x.min(), 0),
        lambda x: np.select([x[0] > 1, x[0] > 0.5], [x[1], 3], x[0]),
        lambda x: np.interp(x[1], [-1, 0, 0.5, 1], [-3, 0, 1, 0.5]) + np.interp(x, [-1, 1], [-1, 1], -5, right=7)[0],
        lambda x: np.radians(x[0]) + np.degrees(x[1]) + np.exp2(x[0]) - np.cbrt(1 + x[1]),
        lambda x: (x[0] + 1) % 2 - 1 + np.fmod(x[1], 0.7) + np.trunc(x[0]) + np.heaviside(x[0] - 1, 0.5),
    ],
)
def test_the_traced_model_has_the_values_of_numpy(term):
    problem = ttgc.Problem(lambda x, u: [x[1], term(x) + u[0]], states=2, controls=1, **SETTINGS)
    assert problem.dynamics(POINTS, np.zeros(1))[:, 1] == pytest.approx([float(term(x)) for x in POINTS], abs=1e-12)


def test_other_linear_algebra_is_refused_by_name_and_numpy_is_left_as_it_was():
    with pytest.raises(ttgc.InputError, match="cholesky"):
        ttgc.Problem(lambda x, u: np.linalg.cholesky(mass(x)) @ x + u, states=2, controls=2, **SETTINGS)
    with pytest.raises(TypeError, match="cast"):
        np.linalg.inv(np.eye(2, dtype=object))


def with_mx(drag):
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    return ttgc.Problem(ca.vertcat(x[1], u - drag(x)), states=x, controls=u, **SETTINGS)


def test_casadi_operations_are_traced_or_named():
    assert with_mx(lambda x: ca.fmod(x[1], 0.7)).dynamics(POINTS, np.zeros(1))[:, 1] == pytest.approx(
        -np.fmod(POINTS[:, 1], 0.7)
    )
    table = ca.interpolant("drag", "linear", [[-5, -1, 1, 5]], [-1, -1, 1, 1])
    for name, drag in {
        "interpolant": lambda x: table(x[1]),
        "'solve'": lambda x: ca.solve(ca.diag(2 + ca.cos(x)) + ca.DM.zeros(2, 2), x)[1],
        "'remainder'": lambda x: ca.remainder(x[1], 10),
    }.items():
        with pytest.raises(ttgc.InputError, match=name):
            with_mx(drag)


def with_drag_at(drag):
    def update(t, x, u, params):
        return [x[1], u[0] - drag(t, params) * x[1]]

    return ttgc.from_control(control.nlsys(update, states=2, inputs=1, params={"gust": 0.0}), **SETTINGS)


@pytest.mark.parametrize(
    "drag",
    [
        lambda t, _: 0.5 if 2 < t < 5 else 0.1,
        lambda t, _: np.where((t > 2) & (t < 2.001), 0.5, 0.1),
        lambda t, _: np.interp(t, [1, 2, 3], [0.1, 0.5, 0.1]),
        lambda t, _: {7: 0.5}.get(int(t), 0.1),
    ],
)
def test_any_dependence_on_time_is_refused(drag):
    with pytest.raises(ttgc.InputError, match="depends on time"):
        with_drag_at(drag)


def test_a_parameter_cannot_bring_time_in():
    problem = with_drag_at(lambda t, params: 0.1 + params["gust"] * np.sin(t))
    with pytest.raises(ttgc.InputError, match="depends on time"):
        problem.with_parameters({"gust": 1.0})


def test_a_large_riccati_equation_needs_no_schur_decomposition(monkeypatch):
    size, generator = 40, np.random.default_rng(1)
    A, B, Q = generator.normal(size=(size, size)), generator.normal(size=(size, 10)), np.eye(size)
    expected = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(10))
    monkeypatch.setattr(lqr, "_LARGE", size)
    unseen = lqr.solve_riccati(np.eye(size), np.eye(size), 0 * Q)  # doubling cannot solve this one
    assert unseen == pytest.approx(2 * Q)
    monkeypatch.delattr(scipy.linalg, "solve_continuous_are")
    assert np.abs(lqr.solve_riccati(A, B, Q) - expected).max() < 1e-9 * np.abs(expected).max()
    with pytest.raises(lqr.RiccatiError, match="not stabilisable"):
        lqr.solve_riccati(np.eye(size), B, Q)
