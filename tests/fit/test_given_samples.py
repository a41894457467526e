"""Trains from arrays, from functions without a slope, and from small budgets."""

import itertools

import numpy as np
import pytest
from measuring import relative
from support import ridge

import ttgc

POINTS, FRESH = np.random.default_rng(0).uniform(-1, 1, (2, 600, 3))
VALUES, GRADIENTS = ridge(POINTS)


@pytest.mark.parametrize("gradients", [GRADIENTS, None], ids=["gradients", "values"])
def test_arrays_give_a_train_with_its_true_error(gradients):
    fit = ttgc.fit_samples(POINTS, VALUES, gradients, lower=-1, upper=1, tol=2e-3)
    values, slopes = ridge(FRESH)
    if gradients is None:
        error = np.linalg.norm(fit.function(FRESH) - values) / np.linalg.norm(values - values.mean())
    else:
        error = relative(fit.function.gradient(FRESH), slopes)
    assert fit.converged
    assert fit.error / 3 < error < 3 * fit.error


def test_values_on_a_grid_are_not_fitted_by_a_train_that_swings_between_its_levels():
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 6), repeat=3)))
    fit = ttgc.fit_samples(grid, ridge(grid)[0], tol=1e-2)
    assert relative(fit.function(FRESH), ridge(FRESH)[0]) < 5e-3


def test_values_that_are_noise_do_not_converge():
    fit = ttgc.fit_samples(POINTS[:100], FRESH[:100, 0])
    assert (fit.converged, fit.error > 0.7) == (False, True)


@pytest.mark.parametrize(
    ("arrays", "options", "said"),
    [
        ((POINTS, VALUES[1:]), {}, r"values must have shape \(600,\)"),
        ((POINTS, VALUES, GRADIENTS.T), {}, "gradients must have the shape of the points"),
        ((POINTS, np.r_[np.nan, VALUES[1:]]), {}, "values"),
        ((POINTS[:5].repeat(9, axis=0), VALUES[:45]), {}, "5 distinct points"),
        ((POINTS * [1, 0, 1], VALUES), {}, "column 1 of the points is constant"),
        ((POINTS, VALUES), {"lower": 0}, "outside the box"),
        ((POINTS, VALUES), {"rank": 3}, "Use max_rank"),
    ],
)
def test_bad_arrays_are_refused(arrays, options, said):
    with pytest.raises(ttgc.InputError, match=said):
        ttgc.fit_samples(*arrays, **options)


def test_a_step_is_not_taken_for_a_constant():
    fit = ttgc.approximate(lambda x: (1.0 + (x[:, 0] > 0.3), 0 * x), [0, 0], [1, 1])
    assert (fit.converged, fit.error > 0.05) == (False, True)


def test_a_fit_says_that_every_sample_was_zero():
    def bump(x):
        height = np.maximum(1 - 4 * ((x - 0.2) ** 2).sum(1), 0)
        return height**3, -24 * height[:, None] ** 2 * (x - 0.2)

    assert "held-out samples was zero" in ttgc.approximate(bump, [-1] * 8, [1] * 8).advice


def test_a_budget_that_ends_within_a_sketch_is_not_worse_than_a_smaller_one():
    fresh = np.random.default_rng(1).uniform(-1, 1, (400, 8))
    fits = [ttgc.approximate(ridge, [-1] * 8, [1] * 8, tol=1e-6, max_samples=budget) for budget in (200, 500)]
    small, large = (relative(fit.function.gradient(fresh), ridge(fresh)[1]) for fit in fits)
    assert large < small
