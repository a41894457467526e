"""Compiled runs across narrow features of the cost and the dynamics, against quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad

import ttgc
from ttgc.kernels.integration import Stepping
from ttgc.simulation.runs import run_from

STARTS = np.linspace(0.75, 1, 12)[:, None]


def bump(x, centre, width):
    return np.maximum(1 - (2 * (x - centre) / width) ** 2, 0) ** 2


def integrals(integrand, centre, width):
    """From 0 to each start."""
    return [quad(integrand, 0, x, points=[centre - width / 2, centre + width / 2])[0] for x in STARTS[:, 0]]


@pytest.mark.parametrize(("centre", "width"), [(0.5, 0.04), (0.5, 0.02), (0.137, 0.02)])
def test_the_optimal_feedback_has_the_optimal_cost_across_a_band(centre, width):
    def extra(x):
        return 100 * bump(x, centre, width)

    problem = ttgc.Problem(lambda x, u: [u[0]], states=1, controls=1, domain=(-1, 1), extra=lambda x, u: extra(x[0]))
    runs = run_from(problem, lambda x: -np.sign(x) * np.sqrt(x * x + extra(x)), STARTS, 0.0, Stepping(3e-5))
    assert runs.costs == pytest.approx(integrals(lambda x: 2 * np.sqrt(x * x + extra(x)), centre, width), rel=3e-4)
    lqr_costs = run_from(problem, None, STARTS, 0.0, Stepping(1e-3)).costs
    assert lqr_costs == pytest.approx(integrals(lambda x: 2 * x + extra(x) / x, centre, width), rel=1e-2)


@pytest.mark.parametrize("centre", [0.31, 0.52, 0.66])
def test_a_run_is_slowed_where_the_control_is_weak(centre):
    def strength(x):
        return 1 - 0.95 * bump(x, centre, 0.02)

    problem = ttgc.Problem(lambda x, u: [strength(x[0]) * u[0]], states=1, controls=1, domain=(-1, 1))
    costs = run_from(problem, None, STARTS, 0.0, Stepping(3e-5)).costs
    assert costs == pytest.approx(integrals(lambda x: 2 * x / strength(x), centre, 0.02), rel=5e-3)
