"""The gain train, against finite differences and a function that it can hold."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import BSpline
from support import differences, random_gain_train

from ttgc.fit import crew, descent
from ttgc.fit.crew import training_threads
from ttgc.fit.descent import descend, losses
from ttgc.fit.examples import LABELS, OUTPUTS, Examples
from ttgc.tt.gain_passes import SHARD, unflattened
from ttgc.tt.splines import spline_table


@pytest.mark.parametrize("size", [7, 35])
def test_the_splines_are_scipys(size):
    y = np.r_[0, -1e9, 1e9, np.random.default_rng(0).standard_cauchy(200)]
    basis = BSpline(np.arange(-3, size + 1) * 2 / (size - 3) - 1, np.eye(size), 3)
    shrink = 1 / np.hypot(1, y)
    values, slopes = spline_table(y, size)
    assert values == pytest.approx(basis(y * shrink), abs=1e-13)
    assert slopes == pytest.approx(basis(y * shrink, 1) * shrink[:, None] ** 3, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_linear_at_zero_and_growing_it_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    train = random_gain_train(rng, rng.normal(size=(3, 2)), further=1)
    inputs, weights = 2 * rng.normal(size=(20, 4)), rng.normal(size=(20, 2))
    assert not train(inputs * [0, 0, 0, 1]).any()
    assert differences(train, np.zeros((1, 4)), 1e-7)[0, :, :3] == pytest.approx(train.base.T, abs=1e-5)
    slopes = differences(lambda x: (train(x) * weights).sum(axis=1), inputs)[:, :3]
    assert train.pull_back(inputs, weights) == pytest.approx(slopes, abs=1e-6)
    grown = train.finer().wider(rng.normal(size=(3, 2)), rng.normal(size=(2, 2))).longer(rng.normal(size=(4, 2)))
    assert grown.in_lanes()(inputs) == pytest.approx(train(inputs), abs=1e-12)


def squared_error(point, places, move, outputs, opposite):
    loss = 0.0
    for j in range(places[OUTPUTS]):
        outputs[j] -= point[places[LABELS] + j]
        loss += outputs[j] ** 2 / 2
    return loss


def target(z):
    return z[:, :1] * np.cos(z[:, 1:]) + np.tanh(z[:, :1] * z[:, 1:])


def fitted(steps, shards, report=lambda _: None):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(5000, 2))
    examples = Examples.of(squared_error, (2, 1), z, np.full(len(z), 1e-3), [target(z)])
    train = random_gain_train(rng, np.array([[1.0], [0]]))
    return descend(train, examples, steps=steps, shards=shards, rate=0.02, random=rng, report=report)


def test_descent_learns_a_nonlinear_gain_and_keeps_the_linear_part():
    train, z = fitted(800, 2), np.random.default_rng(1).normal(size=(500, 2))
    assert np.linalg.norm(train(z) - target(z)) < 0.05 * np.linalg.norm(target(z))
    assert differences(train, np.zeros((1, 2)), 1e-9)[0, 0] == pytest.approx([1, 0], abs=1e-7)


def test_the_result_does_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(crew, "_WORTHWHILE", 0)  # so the helpers never rest
    trains = []
    for count in (1, 2, 4):
        with training_threads(count):
            trains.append(fitted(300, 4))
    for train in trains[1:]:
        assert all(np.array_equal(part, getattr(trains[0], name)) for name, part in vars(train).items())


def test_a_report_can_stop_a_long_descent():
    def report(share):
        if share > 0:
            raise KeyboardInterrupt(share)

    with pytest.raises(KeyboardInterrupt) as stop:
        fitted(100_000, 4, report)
    assert stop.value.args[0] < 0.01


def test_examples_are_drawn_by_their_chances():
    z, labels = np.ones((3, 1)), np.array([0.0, 4, 100])
    examples = Examples.of(squared_error, (1, 1), z, np.zeros(3), [labels])
    rng = np.random.default_rng(0)
    train = random_gain_train(rng, np.ones((1, 1)))
    train = descend(train, examples, steps=400, shards=1, rate=0.02, random=rng, chances=np.array([1.0, 3, 0]))
    assert train(z) == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize(("d", "m", "more_rank"), [(3, 2, 2), (9, 10, 6)])
def test_the_training_loss_is_the_definitions_and_its_gradient_that_of_finite_differences(d, m, more_rank):
    rng = np.random.default_rng(0)
    train = random_gain_train(rng, rng.normal(size=(d, m)), further=1)
    train = train.wider(rng.normal(size=(d, more_rank)), rng.normal(size=(more_rank, m)))
    train = replace(train, cores=train.cores + 0.05 * rng.normal(size=train.cores.shape))
    inputs, labels, rows = rng.normal(size=(SHARD, d + 1)), rng.normal(size=(SHARD, m)), np.arange(SHARD)
    examples = Examples.of(squared_error, (d, m), inputs, np.zeros(SHARD), [labels])

    def expected(train):
        return ((train(inputs) - labels) ** 2).sum(axis=1) / 2

    assert losses(train, examples) == pytest.approx(expected(train), rel=1e-4)

    one_step = descent._prepared(train, examples, rows, 1, None)._replace(paces=descent._paces(1, 0.01))
    descent._run(one_step, 1, lambda _: None)
    gradient = unflattened(one_step.gradients[0], train)
    for name in ("directions", "inward", "cores", "outward"):
        part = getattr(train, name)
        change = rng.normal(size=part.shape)
        pinned = change
        if name == "cores":  # G(0) stays I
            pinned = change - np.einsum("i,kiab->kab", spline_table(np.zeros(1), train.splines)[0][0], change)[:, None]
        ahead, behind = (expected(replace(train, **{name: part + h * pinned})).sum() for h in (1e-6, -1e-6))
        assert (getattr(gradient, name) * change).sum() == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)
