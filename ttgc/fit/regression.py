"""Alternating least squares on scattered samples: every sample informs every core.

A sample's derivatives in the variables on one side of a core enter through an r x r Gram matrix,
so the cost of a core does not grow with d.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ttgc.runtime.arrays import Array
from ttgc.tt.basis import legendre
from ttgc.tt.cores import orthogonalise, reverse, svd
from ttgc.work.sampling import Samples

_SWEEP_STEPS, _FEWEST_STEPS = 100, 4  # of conjugate gradients; short trains can afford to solve each core well
_SOLVED = 1e-3  # of the first residual's square
_RIDGE = 1e-6  # keeps the preconditioner definite where samples are few


class _Variable(NamedTuple):
    """One variable at all N samples. Slopes and data carry the root of the derivative's weight."""

    basis: Array  # (N, n)
    slopes: Array  # (N, n)
    data: Array  # (N,)


@dataclass(frozen=True)
class _Side:
    """For each sample, the product L of the cores on one side, and sums over their variables i."""

    values: Array  # (N, r): L
    gram: Array  # (N, r, r): dL_i dL_i'
    data: Array  # (N, r): dL_i times the sampled derivative

    @staticmethod
    def empty(scale: Array) -> _Side:
        return _Side(scale[:, None], np.zeros((len(scale), 1, 1)), np.zeros((len(scale), 1)))

    def extend(self, core: Array, variable: _Variable) -> _Side:
        G = np.tensordot(variable.basis, core, (1, 1))
        spread = _spread(self.values, core)
        slope = _pick(variable.slopes, spread)
        gram = G.transpose(0, 2, 1) @ (self.gram @ G) + slope[:, :, None] * slope[:, None, :]
        return _Side(_pick(variable.basis, spread), gram, _pick(self.data, G) + slope * variable.data[:, None])


def _spread(rows: Array, core: Array) -> Array:
    return (rows @ core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])


def _pick(vectors: Array, matrices: Array) -> Array:
    """Each sample's vector times its matrix."""
    return np.asarray(np.einsum("ni,nij->nj", vectors, matrices))


def outer_rows(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ni,nj->nij", a, b).reshape(len(a), -1))


def _dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ni,ni->n", a, b))


class Regression:
    """Minimises the sum over samples of share times (value misfit^2 + sum_i penalties[i] derivative misfit_i^2)."""

    def __init__(self, samples: Samples, shares: Array, penalties: Array, cores: Sequence[Array]) -> None:
        root, self._weights = np.sqrt(shares / shares.sum()), np.sqrt(penalties)
        self._values, self._flipped = samples.values * root, False
        self._variables = []
        for t, data, weight, core in zip(samples.points.T, samples.gradients.T, self._weights, cores):
            basis, slopes = legendre(t, core.shape[1])
            self._variables.append(_Variable(basis, weight * slopes, weight * root * data))
        # Each sweep runs towards the last core. `_sides[k]` is the side before core k, until the sweep replaces it.
        self._cores, self._sides = orthogonalise(cores), [_Side.empty(root)]
        for core, variable in zip(self._cores[:-1], self._variables):
            self._sides.append(self._sides[-1].extend(core, variable))
        self._sides.append(_Side.empty(np.ones(len(root))))

    def sweep(self, growth: int = 0, max_rank: int = 1) -> list[Array]:
        """Refit every core once, in the direction opposite to the last sweep, adding up to `growth` to each rank."""
        self._flipped = not self._flipped
        cores, variables, sides = reverse(self._cores), self._variables[::-1], self._sides[::-1]
        self._cores, self._variables, self._sides = cores, variables, sides
        steps = max(_FEWEST_STEPS, _SWEEP_STEPS // len(cores))
        for k, variable in enumerate(variables):
            cores[k] = _solve(sides[k], variable, sides[k + 1], self._values, cores[k], steps)
            if k + 1 < len(cores):
                unfolded = cores[k].reshape(-1, cores[k].shape[2])
                basis = np.linalg.qr(unfolded)[0]
                room = min(basis.shape[0], cores[k + 1][0].size, max_rank) - basis.shape[1]
                if min(growth, room) > 0:
                    descent = _pair_descent(
                        sides[k], sides[k + 2], variables[k : k + 2], cores[k : k + 2], self._values
                    )
                    new = svd(descent - basis @ (basis.T @ descent))[0][:, : min(growth, room)]
                    basis = np.linalg.qr(np.hstack([basis, new]))[0]
                cores[k + 1] = np.tensordot(basis.T @ unfolded, cores[k + 1], 1)
                cores[k] = basis.reshape(*cores[k].shape[:2], -1)
                sides[k + 1] = sides[k].extend(cores[k], variable)
        return reverse(cores) if self._flipped else list(cores)


def _solve(left: _Side, variable: _Variable, right: _Side, values: Array, core: Array, steps: int) -> Array:
    """A few steps of conjugate gradients on the core's normal equation, from its present value."""
    L, R, (phi, dphi, own_data) = left.values, right.values, variable
    plain, sloped = outer_rows(phi, R), outer_rows(dphi, R)
    left_plain = outer_rows(L, phi)

    def pull_back(value: Array, own: Array, before: Array, after: Array) -> Array:
        out = (before + L * value[:, None]).T @ plain + (L * own[:, None]).T @ sloped
        return np.asarray(out.reshape(core.shape) + (left_plain.T @ after).reshape(core.shape))

    def apply(H: Array) -> Array:
        wide = H.reshape(len(H), -1).T
        to_right, to_left = plain @ wide, left_plain @ H.reshape(-1, H.shape[2])
        return pull_back(
            _dots(L, to_right), _dots(L, sloped @ wide), _pick(to_right, left.gram), _pick(to_left, right.gram)
        )

    # If the three factors were independent, the normal matrix would be a Kronecker sum: that is the preconditioner.
    (TL, a), (TR, c) = _pencil(left, _dots(R, R)), _pencil(right, _dots(L, L))
    weight = _dots(L, L) * _dots(R, R)
    b, T = _eigh(dphi.T @ (dphi * weight[:, None]), phi.T @ (phi * weight[:, None]))
    spectrum = 1 + a[:, None, None] + b[:, None] + c

    def precondition(H: Array) -> Array:
        return np.asarray(np.tensordot(TL, T @ (np.tensordot(TL.T, T.T @ H, 1) @ TR / spectrum), 1) @ TR.T)

    residual = pull_back(values, own_data, left.data, right.data) - apply(core)
    direction = precondition(residual)
    size = first = np.vdot(residual, direction)
    for _ in range(steps):
        image = apply(direction)
        curvature = np.vdot(direction, image)
        if not (size > _SOLVED * first and curvature > 0):
            break
        core, residual = core + size / curvature * direction, residual - size / curvature * image
        improved = precondition(residual)
        previous, size = size, np.vdot(residual, improved)
        direction = improved + size / previous * direction
    return core


def _eigh(A: Array, M: Array) -> tuple[Array, Array]:
    scale = np.trace(M) / len(M) or 1.0
    spectrum, vectors = scipy.linalg.eigh(A / scale, M / scale + _RIDGE * np.eye(len(M)), check_finite=False)
    return np.maximum(spectrum, 0), vectors


def _pencil(side: _Side, weight: Array) -> tuple[Array, Array]:
    spectrum, vectors = _eigh(np.tensordot(weight, side.gram, 1), side.values.T @ (side.values * weight[:, None]))
    return vectors, spectrum


def _pair_descent(
    left: _Side, right: _Side, variables: Sequence[_Variable], cores: Sequence[Array], values: Array
) -> Array:
    """The direction of steepest descent for the product of two cores, unfolded at their bond."""
    ends = []
    for side, variable, core in zip((left, right), variables, (cores[0], cores[1].transpose(2, 1, 0))):
        spread = _spread(side.values, core)
        ends.append((_pick(variable.basis, spread), _pick(variable.slopes, spread), core))
    misfit = values - _dots(ends[0][0], ends[1][0])
    pulls, plains = [], []
    for side, variable, (_, slope, core), (other, _, _) in zip((left, right), variables, ends, ends[::-1]):
        through = outer_rows(variable.basis, other) @ core.reshape(len(core), -1).T
        outside = side.data - _pick(through, side.gram) + side.values * misfit[:, None] / 2
        own = variable.data - _dots(slope, other)
        pulls.append(outer_rows(outside, variable.basis) + outer_rows(side.values * own[:, None], variable.slopes))
        plains.append(outer_rows(side.values, variable.basis))
    return np.asarray(pulls[0].T @ plains[1] + plains[0].T @ pulls[1])
