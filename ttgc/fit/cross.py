"""The gradient cross of Dolgov, Kalise and Saluzzi, with ranks enriched from a second train of the residual."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ttgc.fit.approximand import Approximand
from ttgc.fit.frames import Fibres, Frame, fibre_points, predict, solve_core
from ttgc.fit.maxvol import maxvol
from ttgc.runtime.arrays import Array, magnitude, norm, uniform
from ttgc.tt.basis import at_nodes, gauss
from ttgc.tt.cores import rank_for, reverse, svd

ENRICHMENT = 4
_TIE = 1e-9
_ENOUGH_NODES = 40  # the grid of this many variables exceeds any rank


@dataclass(frozen=True)
class _Bond:
    """The frames on the side of a bond that the sweep last came from."""

    main: Frame
    residual: Frame  # of the residual's own train
    mixed: Frame  # of the main train, at the residual's points


def random_cores(nodes: Sequence[int], rank: int, *seed: int) -> list[Array]:
    """Random cores of that rank, or of the highest that the grid allows."""
    ranks = [min(rank, prod(nodes[max(0, k - rank) : k]), prod(nodes[k : k + rank])) for k in range(len(nodes) + 1)]
    values = [uniform((ranks[k], size, ranks[k + 1]), *seed, k) - 0.5 for k, size in enumerate(nodes)]
    # Random coefficients would peak at the ends of each interval, and so put every first point in a corner.
    return [np.linalg.inv(at_nodes(size)[0]) @ core for size, core in zip(nodes, values)]


class Cross:
    """The state of the algorithm between sweeps. With `max_rank` None the ranks of `start` stay fixed."""

    def __init__(
        self, approximand: Approximand, start: Sequence[Array], penalties: Array, max_rank: int | None, seed: int
    ) -> None:
        self._approximand, self._penalties, self._max_rank = approximand, penalties, max_rank
        self._nodes, self._flipped, self._swept = [core.shape[1] for core in start], True, False
        # The first point sets come from a pass over the reversed start, which takes no samples.
        self._bonds = [_Bond(Frame.empty(), Frame.empty(), Frame.empty())] * (len(start) + 1)
        carry: Array = np.ones((1, 1))
        residuals = reverse(random_cores(self._nodes, ENRICHMENT, seed, 8))
        for k, core in enumerate(reverse(start)[:-1]):
            core = np.tensordot(carry, core, 1)
            bond, interpolant = _advance(self._bonds[k], core, residuals[k])
            carry = np.asarray(np.linalg.lstsq(_unfold(interpolant), _unfold(core))[0])
            self._bonds[k + 1], carry = bond, carry / magnitude(carry)

    def sweep(self, truncation: float, advance: Callable[[float, int], None]) -> list[Array]:
        """Refit every core once. A backward sweep is the forward sweep of the reversed train."""
        self._flipped, self._bonds = not self._flipped, self._bonds[::-1]
        direction = slice(None, None, -1 if self._flipped else 1)
        nodes, weights, bonds, cores = self._nodes[direction], self._penalties[direction], self._bonds, []

        def sample(left: Frame, size: int, right: Frame) -> Fibres:
            samples = self._approximand.sample(fibre_points(left.points, size, right.points)[:, direction])
            shape = (len(left.points), size, len(right.points))
            return Fibres(samples.values.reshape(shape), samples.gradients[:, direction].reshape(*shape, -1))

        def misfit(own: Frame, main: Frame, core: Array, right: _Bond, penalties: Array) -> Array:
            """The residual's core between `own` and the residual's right frame."""
            data, fitted = sample(own, core.shape[1], right.residual), predict(main, core, right.mixed)
            residual = Fibres(data.values - fitted.values, data.gradients - fitted.gradients)
            return solve_core(own, right.residual, residual, penalties)

        for k, size in enumerate(nodes):
            left, right = bonds[k], bonds[k + 1]
            # Ahead of the first sweep lie the start's cores. Their slopes are arbitrary, and fitting to them does harm.
            penalties = weights * (self._swept | (np.arange(len(nodes)) <= k))
            core = solve_core(left.main, right.main, sample(left.main, size, right.main), penalties)
            if k + 1 < len(nodes) and self._max_rank is None:
                bonds[k + 1], core = _advance(left, core, None)
            elif k + 1 < len(nodes):
                room = min(self._max_rank or 1, prod(nodes[k + 1 : k + _ENOUGH_NODES]))
                u, s, vt = svd(_unfold(core))
                rank = rank_for(s, truncation * norm(s) / np.sqrt(len(nodes)), room)
                core = ((u[:, :rank] * s[:rank]) @ vt[:rank]).reshape(core.shape)
                extra = svd(_unfold(misfit(left.main, left.main, core, right, penalties)))[0][:, : room - rank]
                enriched = np.hstack([u[:, :rank], extra]).reshape(len(core), size, -1)
                bonds[k + 1], core = _advance(left, enriched, misfit(left.residual, left.mixed, core, right, penalties))
            cores.append(core)
            advance((k + 1) / len(nodes), max(core.shape[2] for core in cores))
        self._swept = True
        return reverse(cores) if self._flipped else cores


def _unfold(core: Array) -> Array:
    return core.reshape(-1, core.shape[2])


def _interpolate(frame: Frame, core: Array) -> tuple[Frame, Array, np.ndarray]:
    """Choose the next points by maxvol, and rescale the core so that its product is the identity on them."""
    basis = np.linalg.qr(_unfold(core))[0]
    candidates = frame.candidates(basis.reshape(*core.shape[:2], -1))
    # Ties go to the middle nodes, since the corners of a box of many dimensions are not typical of it.
    rows = maxvol(candidates * np.tile(1 - _TIE * gauss(core.shape[1])[0] ** 2, len(frame.points))[:, None])
    core = np.linalg.solve(candidates[rows].T, basis.T).T.reshape(*core.shape[:2], -1)
    return frame.extend(core, rows), core, rows


def _advance(bond: _Bond, core: Array, residual: Array | None) -> tuple[_Bond, Array]:
    main, core, _ = _interpolate(bond.main, core)
    if residual is None:
        return _Bond(main, bond.residual, bond.mixed), core
    own, _, rows = _interpolate(bond.residual, residual)
    return _Bond(main, own, bond.mixed.extend(core, rows)), core
