import numpy as np
import pytest
from measuring import relative
from support import Counted, ridge

import ttgc

METHODS = ["auto", "cross", "sketch"]


def cube(d):
    return -np.ones(d), np.ones(d)


def fresh(d, count=400):
    return np.random.default_rng(1).uniform(-1, 1, (count, d))


def product(points):
    values = np.exp(np.log1p(0.05 * np.sin(points)).sum(axis=1))
    return values, values[:, None] * 0.05 * np.cos(points) / (1 + 0.05 * np.sin(points))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("d", [1, 2, 3, 8])
def test_meets_the_tolerance_and_reports_its_true_error(method, d):
    sampler = Counted(ridge)
    fit = ttgc.approximate(sampler, *cube(d), tol=1e-4, method=method)
    error = relative(fit.function.gradient(fresh(d)), ridge(fresh(d))[1])
    assert fit.converged
    assert fit.error <= 1e-4
    assert fit.error / 2 < error < 2 * fit.error
    assert relative(fit.function(fresh(d)), ridge(fresh(d))[0]) < 1e-4
    assert fit.samples == len(sampler.points) == len(set(map(tuple, sampler.points)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("constant", [0.0, -3.5, 1e150])
@pytest.mark.parametrize("options", [{}, {"nodes": 4}])
def test_constants(method, constant, options):
    fit = ttgc.approximate(lambda x: (np.full(len(x), constant), 0 * x), *cube(5), method=method, **options)
    assert fit.converged
    assert max(fit.function.ranks) == 1
    assert fit.function(fresh(5)) == pytest.approx(constant, rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize("function", [product, ridge])
def test_scale_does_not_matter(method, scale, function):
    fit = ttgc.approximate(lambda x: tuple(scale * part for part in function(x)), *cube(4), method=method, tol=1e-5)
    assert fit.converged
    assert relative(fit.function(fresh(4)) / scale, function(fresh(4))[0]) < 1e-5
    assert function is ridge or max(fit.function.ranks) == 1


@pytest.mark.parametrize(
    "options", [{"method": method, "max_rank": 500} for method in METHODS] + [{"method": "cross", "rank": 50}]
)
def test_a_rank_above_what_the_grid_allows(options):
    def polynomial(x):
        return x.sum(axis=1) ** 2, np.outer(2 * x.sum(axis=1), np.ones(3))

    fit = ttgc.approximate(polynomial, *cube(3), nodes=3, tol=1e-10, **options)
    assert fit.converged
    assert fit.function.ranks == (1, 3, 3, 1)


@pytest.mark.parametrize("options", [{}, {"method": "cross", "rank": 1}])
def test_a_product_in_a_thousand_variables(options):
    fit = ttgc.approximate(product, *cube(1000), nodes=7, **options)
    assert fit.converged
    assert relative(fit.function(fresh(1000, 50)), product(fresh(1000, 50))[0]) < 1e-3


@pytest.mark.parametrize("weight", [0, 1e-4, 1, "auto"])
def test_cross_is_exact_on_rank_one_for_any_weight(weight):
    fit = ttgc.approximate(product, *cube(20), method="cross", rank=1, nodes=33, tol=1e-9, gradient_weight=weight)
    assert [step.phase for step in fit.history] == ["sweep 1"]
    assert relative(fit.function(fresh(20)), product(fresh(20))[0]) < 1e-9


def test_cross_does_not_start_in_the_corners():
    def nearly_one(x):
        values = np.exp(-x.prod(axis=1))
        return values, np.column_stack([-values * np.delete(x, i, axis=1).prod(axis=1) for i in range(x.shape[1])])

    fit = ttgc.approximate(nearly_one, *cube(60), method="cross", rank=1, nodes=15, max_sweeps=1)
    assert fit.function(fresh(60)) == pytest.approx(1, abs=1e-6)


def test_given_options_are_respected_and_the_seed_repeats():
    options = {"nodes": [4, 5, 6], "max_rank": 2, "basis": "lagrange", "gradient_weight": 0.5, "tol": 1e-8, "seed": 3}
    first, second = (ttgc.approximate(ridge, [-1, 0, -1], [1, 3, 0], **options) for _ in range(2))
    assert (first.function.nodes, max(first.function.ranks), first.gradient_weight) == ((4, 5, 6), 2, 0.5)
    assert first.stop_reason in ("max_rank", "nodes")
    assert all(np.array_equal(a, b) for a, b in zip(first.function.cores, second.function.cores))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [16, 100, 700, 1500])
def test_the_budget_holds(method, budget):
    sampler = Counted(ridge)
    fit = ttgc.approximate(sampler, *cube(10), tol=1e-9, max_samples=budget, method=method)
    assert (fit.stop_reason, fit.converged) == ("max_samples", False)
    assert fit.samples == len(sampler.points) <= budget
    assert fit.error <= 1 + 1e-9


def test_a_kink_ends_the_fit_early():
    def kinked(x):
        return np.abs(x.sum(axis=1)), np.outer(np.sign(x.sum(axis=1)), np.ones(2))

    fit = ttgc.approximate(kinked, *cube(2), tol=1e-6)
    assert fit.stop_reason in ("nodes", "stalled")
    assert fit.samples < 30_000
    assert fit.error < 0.5


def test_under_noise_auto_stops_and_gradients_help():
    noisy, points = ttgc.NoisySampler(ridge, 1e-2), fresh(4)
    cross = {"method": "cross", "rank": 3, "nodes": 6}
    fits = [
        ttgc.approximate(noisy, *cube(4), **options)
        for options in ({}, cross | {"gradient_weight": "auto"}, cross | {"gradient_weight": 0})
    ]
    errors = [relative(fit.function.gradient(points), ridge(points)[1]) for fit in fits]
    assert fits[0].stop_reason == "noise"
    assert errors[0] < errors[1] < errors[2] / 2


def test_values_survive_when_the_gradients_are_all_noise():
    noisy = ttgc.NoisySampler(lambda x: (np.full(len(x), 5.0), 0 * x), 1e-2)
    assert ttgc.approximate(noisy, *cube(4), max_samples=3000).function(fresh(4)) == pytest.approx(5, abs=0.02)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (lambda x: (np.where(x[:, 0] > 0.5, np.nan, 1), x), r"NaN or infinity at x1=0\.[5-9]"),
        (lambda x: (x, x), r"shapes \(256, 2\) and \(256, 2\) for the batch that starts at x1="),
        (lambda x: None, "two real arrays"),
    ],
)
def test_a_faulty_sampler_is_named(sampler, message):
    with pytest.raises(ttgc.SampleError, match=message):
        ttgc.approximate(sampler, *cube(2))


@pytest.mark.parametrize(
    ("upper", "options", "message"),
    [
        ([1, -1], {}, "box is empty"),
        ([1, np.nan], {}, "finite"),
        ([1, 1, 1], {}, "one length"),
        ([1, 1], {"tol": 0}, "tol"),
        ([1, 1], {"nodes": [3]}, "nodes"),
        ([1, 1], {"max_rnak": 3}, "Did you mean 'max_rank'"),
        ([1, 1], {"rank": 3}, "belong to method 'cross'"),
    ],
)
def test_bad_input(upper, options, message):
    with pytest.raises(ttgc.InputError, match=message):
        ttgc.approximate(ridge, [-1, -1], upper, **options)
