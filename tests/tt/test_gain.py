"""The gain train, against finite differences and a function that it can hold."""

from dataclasses import replace

import numpy as np
import pytest
from support import differences, random_gain_train

from ttgc.fit import descent
from ttgc.fit.descent import descend
from ttgc.tt.splines import spline_table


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


def test_descent_learns_a_nonlinear_gain_and_keeps_the_linear_part():
    rng = np.random.default_rng(0)

    def target(z):
        return z[:, :1] * np.cos(z[:, 1:]) + np.tanh(z[:, :1] * z[:, 1:])

    def draw():
        z = rng.normal(size=(256, 2))
        return z, lambda outputs: outputs - target(z)

    train, z = (
        descend(random_gain_train(rng, np.array([[1.0], [0]])), draw, 800, 0.02, lambda _: None),
        rng.normal(size=(500, 2)),
    )
    assert np.linalg.norm(train(z) - target(z)) < 0.05 * np.linalg.norm(target(z))
    assert differences(train, np.zeros((1, 2)), 1e-7)[0, 0] == pytest.approx([1, 0], abs=1e-5)


def test_the_training_gradient_is_that_of_the_loss(monkeypatch):
    rng = np.random.default_rng(0)
    train = random_gain_train(rng, rng.normal(size=(3, 2)), further=1).in_lanes()
    inputs, weights, gradients = rng.normal(size=(20, 4)), rng.normal(size=(20, 2)), []
    monkeypatch.setattr(descent, "_adam", lambda _, gradient, *__: gradients.append(gradient.copy()))
    descend(train, lambda: (inputs, lambda _: weights), 1, 0.01, lambda _: None)
    for name, gradient in zip(("directions", "inward", "cores", "outward"), gradients):
        part = getattr(train, name)
        change = rng.normal(size=part.shape)
        pinned = change
        if name == "cores":  # G(0) stays I
            pinned = change - np.einsum("i,kiab->kab", spline_table(np.zeros(1), train.splines)[0][0], change)[:, None]
        ahead, behind = ((replace(train, **{name: part + h * pinned})(inputs) * weights).sum() for h in (1e-6, -1e-6))
        assert gradient @ change.ravel() == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
