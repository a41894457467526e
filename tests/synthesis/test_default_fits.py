"""Default fits of sampled and of constrained plants. SciPy runs the equations here, against IPOPT's optima."""

import numpy as np
from scipy.integrate import solve_ivp
from support import FIXTURES, references

import ttgc
from ttgc_storage import load_controller


def sampled_run(field, control, start, last, hold, samples):
    """`field` gives x' and the running cost. Returns the cost, the last state, and the controls from `last` on."""
    y, controls = np.r_[start, 0.0], [last]
    for _ in range(samples):
        controls.append(control(y[:-1], controls[-1]))
        y = solve_ivp(lambda _, y: field(y[:-1], controls[-1]), (0, hold), y, rtol=1e-6, atol=1e-10).y[:, -1]
    return y[-1], y[:-1], np.array(controls)


def assert_within_the_gap(costs, optimal):
    gaps = np.array(costs) / optimal - 1
    assert np.quantile(gaps, 0.9, method="inverted_cdf") < 0.01
    assert gaps.min() > -2e-3


def f8(x, controls):
    (a, b, c), (u,) = x, controls
    return [
        (1 - a**2 - 0.088 * a) * c - 0.877 * a + 0.47 * a**2 - 0.019 * b**2 + 3.846 * a**3 + (0.28 * a**2 - 0.215) * u,
        c,
        -0.396 * c - 4.208 * a - 0.47 * a**2 - 3.564 * a**3 + (6.265 * a**2 - 20.967) * u,
        0.125 * x @ x + 0.5 * u**2,
    ]


def test_f8_with_a_slow_elevator(run_of):
    controller, (starts, optimal) = load_controller(run_of("f8-slew")), references("f8-slew")
    runs = [sampled_run(f8, lambda x, last: controller(x, last=last), x, np.zeros(1), 0.1, 200) for x in starts]
    costs, ends, controls = zip(*runs)
    assert_within_the_gap(costs, optimal)
    assert np.abs(ends).max() < 1e-3
    assert np.abs(controls).max() <= 0.44
    assert 0.099 < np.abs(np.diff(controls, axis=1)).max() <= 0.1 + 1e-12


def fluxes(currents):
    d, q = currents
    saturating = 0.8834738694115108 * np.exp(-8.413493151721978e-5 * q**2) * np.arctan(0.1416834085282644 * d)
    coupled = 6.649036351062812e-2 * np.exp(-(d**2) / 72) * np.arctan(q)
    return np.array([saturating - 4.215858085639979e-3 * d, coupled + 1.04488335702649e-2 * q])


def voltage_drop(currents):
    return 0.4 * currents + [-300, 300] * fluxes(currents)[::-1]


SET_POINT = np.array([-20.0, 20.0])


def motor(x, u):
    inductance = fluxes(x[:, None] + 1e-20j * np.eye(2)).imag / 1e-20  # by complex steps
    cost = 500 * ((fluxes(x) - fluxes(SET_POINT)) ** 2).sum() + 1e-4 * ((u - voltage_drop(SET_POINT)) ** 2).sum()
    return [*np.linalg.solve(inductance, u - voltage_drop(x)), cost]


def test_a_motor_within_its_voltage_circle(run_of):
    controller, (starts, optimal) = load_controller(run_of("motor-circle")), references("motor-circle")
    runs = [sampled_run(motor, lambda x, _: controller(x), x, np.zeros(2), 0.0008, 40) for x in starts]
    costs, ends, controls = zip(*runs)
    assert_within_the_gap(costs, optimal)
    assert np.abs(ends - SET_POINT).max() < 1e-2
    assert 0.999 < np.linalg.norm(controls, axis=2).max() / (580 / np.sqrt(3)) <= 1 + 1e-9


def test_a_wall_five_samples_behind_the_control_is_kept_without_braking_early():
    verdict = ttgc.synthesize(ttgc.load_problem(FIXTURES / "inputs" / "dead-time-limit.toml")).verdict
    assert verdict.lqr_kept < verdict.kept == 1
    assert verdict.gap_p90 < 0.002


def test_a_polygon_of_many_sides_sets_off_no_oscillation():
    turns = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    sides = {f"side{k}": lambda x, u, t=t: np.cos(t) * x[0] + np.sin(t) * x[1] - 0.6 for k, t in enumerate(turns)}
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0] - 3 * x[0] - 0.3 * x[0] ** 3 - 0.4 * x[1]], states=2, controls=1, domain=(-0.5, 0.5),
        R=1, bounds=1, sample_time=0.2, constraints=sides,
    )  # fmt: skip
    result = ttgc.synthesize(problem)
    assert (result.converged, result.verdict.settled, result.verdict.kept) == (True, 1, 1)
    assert result.verdict.lqr_kept < 1
