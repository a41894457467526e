import itertools

import numpy as np
import pytest
from measuring import relative
from support import differences

import ttgc
from ttgc.fit.frames import Fibres, Frame, solve_core
from ttgc.fit.maxvol import maxvol
from ttgc.tt.basis import Basis, at_nodes


def random_train(seed, kind="legendre"):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 5)
    ranks, lower = [1, *rng.integers(1, 5, d - 1), 1], rng.uniform(-3, 1, d)
    bases = [Basis(low, low + rng.uniform(0.5, 3), int(rng.integers(2, 7)), kind) for low in lower]
    train = ttgc.TensorTrain(bases, [rng.normal(size=(ranks[k], b.size, ranks[k + 1])) for k, b in enumerate(bases)])
    return train, rng.uniform(lower, [basis.upper for basis in bases], (20, d))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["legendre", "lagrange"])
def test_derivatives_and_integral_match_differences_and_quadrature(seed, kind):
    train, points = random_train(seed, kind)
    assert relative(train.gradient(points), differences(train, points)) < 1e-6
    assert train.hessian(points[0]) == pytest.approx(differences(train.gradient, points[:1])[0], rel=1e-5, abs=1e-6)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = [(basis.upper - basis.lower) / 2 for basis in train.bases]
    grid = list(itertools.product(*(basis.lower + half * (nodes + 1) for basis, half in zip(train.bases, halves))))
    shares = np.prod(list(itertools.product(*(half * weights for half in halves))), axis=1)
    assert train.integrate() == pytest.approx(shares @ train(grid), rel=1e-9)


def test_lagrange_coefficients_are_values_at_gauss_nodes():
    train = ttgc.TensorTrain([Basis(0, 2, 4, "lagrange")], [np.array([3.0, 1, 4, 1]).reshape(1, 4, 1)])
    assert train(1 + np.polynomial.legendre.leggauss(4)[0][:, None]) == pytest.approx([3, 1, 4, 1], abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_rounding_removes_redundant_rank_and_keeps_the_function(seed):
    train, points = random_train(seed)
    doubled = [np.tile(core, (1 + (k > 0), 1, 1 + (k + 1 < len(train.cores)))) for k, core in enumerate(train.cores)]
    rounded = (padded := ttgc.TensorTrain(train.bases, doubled)).round(1e-12)
    assert all(new <= old for new, old in zip(rounded.ranks, train.ranks))
    assert relative(rounded(points), padded(points)) < 1e-10


@pytest.mark.parametrize("seed", range(5))
def test_maxvol_rows_dominate(seed):
    matrix = np.random.default_rng(seed).normal(size=(60, 7))
    assert np.abs(matrix @ np.linalg.inv(matrix[maxvol(matrix)])).max() <= 1.05 + 1e-9


@pytest.mark.parametrize("weight", [0, 1e-4, 1, 100])
@pytest.mark.parametrize(("before", "after"), [(0, 0), (0, 2), (2, 0), (2, 3)])
def test_core_solve_equals_dense_least_squares(weight, before, after):
    rng = np.random.default_rng(before + after)

    def frame(k, p, r):
        return (
            Frame(rng.normal(size=(p, k)), rng.normal(size=(p, r)), rng.normal(size=(k, p, r))) if k else Frame.empty()
        )

    left, right, (phi, dphi) = frame(before, 4, 3), frame(after, 3, 2), at_nodes(5)
    shape, d = (len(left.values), 5, len(right.values)), before + 1 + after
    data, weights = Fibres(rng.normal(size=shape), rng.normal(size=(*shape, d))), weight * rng.uniform(0.5, 2, d)
    factors = [(slope, phi, right.values) for slope in left.slopes] + [(left.values, dphi, right.values)]
    factors += [(left.values, phi, slope) for slope in right.slopes[::-1]]
    blocks = [
        np.sqrt(w) * np.kron(np.kron(a, b), c)
        for w, (a, b, c) in zip([1, *weights], [(left.values, phi, right.values), *factors])
    ]
    targets = [data.values.ravel(), *(np.sqrt(w) * data.gradients[..., i].ravel() for i, w in enumerate(weights))]
    dense = np.linalg.lstsq(np.vstack(blocks), np.concatenate(targets))[0]
    assert relative(solve_core(left, right, data, weights).ravel(), dense) < 1e-9
