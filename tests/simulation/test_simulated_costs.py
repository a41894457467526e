import numpy as np
import pytest
from scipy.integrate import quad

import ttgc


def bump(x, centre=0.5, width=0.01):
    return np.maximum(1 - ((x - centre) / width) ** 2, 0) ** 2


@pytest.mark.parametrize("centre", [0.5, 0.13, 0.777])
@pytest.mark.parametrize("sample_time", [None, 1.0])
def test_a_narrow_band_of_the_cost_is_paid_for(centre, sample_time):
    problem = ttgc.Problem(
        lambda x, u: u, states=1, controls=1, domain=(-1, 1), extra=lambda x, u: 100 * bump(x[0], centre)
    )
    ends = centre - 0.01, centre + 0.01
    if sample_time:  # one sample takes the state straight to 0
        expected = 0.81 * 4 / 3 + quad(lambda x: 100 * bump(x, centre) / 0.9, *ends)[0]
    else:
        expected = 0.81 + quad(lambda x: 100 * bump(x, centre) / x, *ends)[0]
    run = ttgc.simulate(problem, np.negative, [0.9], 20, sample_time=sample_time)
    assert run.cost == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("centre", [0.3, 0.62, 0.9])
def test_a_narrow_bump_of_the_dynamics_is_felt_by_a_mass_that_starts_at_rest(centre):
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0] - 10 * bump(x[0], centre)], states=2, controls=1, domain=[(-1, 1), (-99, 99)]
    )
    q, v = ttgc.simulate(problem, lambda x: [1.0], [0, 0], 1.4).states[-1]
    assert v**2 / 2 == pytest.approx(q - 10 * 0.01 * 16 / 15, rel=1e-5)  # the work done


def test_a_run_needs_no_lqr():
    problem = ttgc.Problem(
        lambda x, u, p: p["speed"] * u, states=1, controls=1, domain=(-1, 1), parameters={"speed": 2},
        varying={"speed": (-1, 3)},
    )  # fmt: skip
    assert ttgc.simulate(problem, lambda x, p: -x, [0.5], 4, p=[0]).cost == pytest.approx(2)


def test_a_plain_function_pays_the_stated_cost_within_bounds():
    problem = ttgc.Problem(lambda x, u: u, states=1, controls=1, domain=(-1, 1), bounds=1)
    assert ttgc.simulate(problem, np.negative, [0.9], 20).cost == pytest.approx(0.81, rel=1e-7)
