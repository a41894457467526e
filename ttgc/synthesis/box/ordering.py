"""Choose the order of the variables in the train. Ranks are low when coupled states are neighbours."""

import numpy as np
import scipy.linalg

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices, box_points


def choose_order(problem: Problem) -> Indices:
    """The user's order, a chain of the strongest couplings or a spectral order: whichever cuts the least coupling."""
    d = problem.dimension
    if d < 3:
        return np.arange(d)
    couplings = _couplings(problem)
    strength = sum(np.abs(matrix) + np.abs(matrix.T) for matrix in couplings)
    strength = np.round(strength * (1 - np.eye(d)), 9)  # rounding keeps ties the same on every machine
    orders = [np.arange(d), _chain(strength), _spectral(strength)]
    costs = np.array([_cut_cost(couplings, order) for order in orders])
    return orders[int(np.argmax(costs <= 1.03 * costs.min()))]


def _couplings(problem: Problem) -> list[Array]:
    """The LQR matrix and the dynamics' mean Jacobian, without units and of size one."""
    scales = np.sqrt(np.maximum(np.diag(problem.lqr), 0.25 / problem.scales**2))
    jacobian = problem.jacobians(box_points(problem.lower, problem.upper, 4, 22)).mean(axis=0)
    jacobian = np.nan_to_num(jacobian * scales[:, None] / scales, posinf=0, neginf=0)
    return [problem.lqr / np.outer(scales, scales), 0.3 * jacobian / (np.abs(jacobian).max() or 1)]


def _cut_cost(couplings: list[Array], order: Indices) -> float:
    """The squared number of digits that cross each cut, summed: a proxy for the samples that the ranks will cost."""
    P, A = (matrix[np.ix_(order, order)] for matrix in couplings)
    cost = 0.0
    for cut in np.unique(np.linspace(1, len(order) - 1, 25).astype(int)):
        crossing = scipy.linalg.svdvals(np.hstack([P[:cut, cut:], A[:cut, cut:], A[cut:, :cut].T]))
        cost += (2 + np.log10(1 + crossing / 3e-3).sum()) ** 2
    return cost


def _chain(strength: Array) -> Indices:
    """Join the ends of paths, strongest link first, until one path is left."""
    paths = {i: [i] for i in range(len(strength))}  # by each of their ends
    rows, columns = np.triu_indices(len(strength), 1)
    ranking = np.argsort(-strength[rows, columns], kind="stable")
    for i, j in zip(rows[ranking].tolist(), columns[ranking].tolist()):
        if i in paths and j in paths and paths[i] is not paths[j]:
            first, second = paths.pop(i), paths.pop(j)
            joined = (first if first[-1] == i else first[::-1]) + (second if second[0] == j else second[::-1])
            paths[joined[0]] = paths[joined[-1]] = joined
    return np.array(next(iter(paths.values())))


def _spectral(strength: Array) -> Indices:
    """Sort by the Fiedler vector, which unrolls ladders and grids."""
    weights = strength + 1e-9 * (strength.max() or 1)
    fiedler = scipy.linalg.eigh(np.diag(weights.sum(axis=1)) - weights, subset_by_index=(1, 1))[1][:, 0]
    return np.argsort(np.round(fiedler * np.sign(fiedler[np.abs(fiedler) > 1e-6][0]), 9), kind="stable")
