"""LQR's gain as a polynomial in the varying parameters."""

import itertools
import math

import casadi as ca
import numpy as np

from ttgc.control.preview.features import features_of
from ttgc.kernels.plant import compiled
from ttgc.model.moving_equilibrium import values_between
from ttgc.model.problem import Problem
from ttgc.model.remembering import remembered
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Tape

_VALUES = 48  # per parameter, at which LQR is solved
_VALUES_PER_TERM = 3  # at least
_MOST_DEGREE = 6
_ENOUGH = 0.01  # the root-mean-square relative error of the gain at which the degree stops rising
_NEGLIGIBLE = 1e-3  # a coefficient that changes its control's gain by less is left out, since each costs time on line


@remembered
def lqr_schedule(problem: Problem) -> Tape | None:
    """p -> K(defaults) - K(p), where LQR's control is -K [z | features]. None if the gain does not vary."""
    if (family := problem.family) is None:
        return None
    q = len(family.names)
    code = compiled(problem)
    features = features_of(problem)
    scales = np.r_[problem.scales, np.ones(problem.order - problem.dimension + len(features))]

    def gain_at(p: Array) -> Array:
        return np.hstack([code.loop_plant_at(p).gain, -features.gains(problem, p)])

    nominal = gain_at(family.defaults)
    values = values_between(family.lower, family.upper, _VALUES * q, 18)
    gains = np.array([gain_at(p) for p in values])  # (values, m, n), in the plant's scales
    sizes = np.linalg.norm(gains, axis=2)
    sizes += 1e-6 * sizes.max() or 1.0
    changes = nominal - gains
    for degree in range(1, _MOST_DEGREE + 1):
        terms = _terms(q, degree)
        powers = np.column_stack([family.scaled(values)[:, term].prod(axis=1) for term in terms])
        coefficients = _least_squares(powers, changes, sizes)
        errors = np.linalg.norm(np.tensordot(powers, coefficients, 1) - changes, axis=2) / sizes
        if np.sqrt(np.mean(errors**2)) < _ENOUGH or _VALUES_PER_TERM * len(_terms(q, degree + 1)) > len(values):
            break
    if not coefficients.any():
        return None
    p = ca.SX.sym("p", q)
    scaled = (p - family.defaults) / ((family.upper - family.lower) / 2)
    parts = (
        ca.sparsify(ca.DM(matrix / scales)) * math.prod(scaled[i] for i in term)
        for term, matrix in zip(terms, coefficients)
    )
    return Tape.record(p, sum(parts, ca.SX(*nominal.shape)))


def _terms(q: int, degree: int) -> list[list[int]]:
    """The factors of each monomial. There is no constant one, so the schedule is zero at the defaults."""
    return [list(term) for k in range(1, degree + 1) for term in itertools.combinations_with_replacement(range(q), k)]


def _least_squares(powers: Array, changes: Array, sizes: Array) -> Array:
    """Coefficients (terms, m, n), for the least error relative to the `sizes` (values, m) of each control's gain."""
    coefficients = np.zeros((powers.shape[1], *changes.shape[1:]))
    for j, size in enumerate(sizes.T):
        weighted = powers / size[:, None]
        fitted = np.linalg.lstsq(weighted, changes[:, j] / size[:, None], rcond=None)[0]
        matters = np.abs(fitted) * np.abs(weighted).max(axis=0)[:, None] > _NEGLIGIBLE
        coefficients[:, j] = fitted * matters
    return coefficients
