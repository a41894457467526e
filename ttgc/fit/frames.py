"""The least-squares problem of one core, on samples (left points) x (nodes) x (right points)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ttgc.runtime.arrays import Array, Indices, magnitude
from ttgc.tt.basis import at_nodes, gauss


@dataclass(frozen=True)
class Frame:
    """The product of the k cores on one side of a bond, at p points.

    Variables count from the end of the train inwards, so that a frame serves a sweep in either direction.
    """

    points: Array  # (p, k)
    values: Array  # (p, r)
    slopes: Array  # (k, p, r): the derivative in each variable

    @staticmethod
    def empty() -> Frame:
        return Frame(np.empty((1, 0)), np.ones((1, 1)), np.empty((0, 1, 1)))

    def candidates(self, core: Array) -> Array:
        """The next product at every (point, node): shape (p n, r')."""
        return np.tensordot(self.values, at_nodes(core.shape[1])[0] @ core, 1).reshape(-1, core.shape[2])

    def extend(self, core: Array, rows: Indices) -> Frame:
        """The frame one core further in, at the chosen rows of `candidates`."""
        size = core.shape[1]
        point, node = np.divmod(rows, size)
        matrices, sloped = ((table @ core).transpose(1, 0, 2)[node] for table in at_nodes(size))
        values = self.values[point, None, :]
        slopes = np.concatenate([self.slopes[:, point].transpose(1, 0, 2) @ matrices, values @ sloped], axis=1)
        points = np.column_stack([self.points[point], gauss(size)[0][node]])
        return Frame(points, (values @ matrices)[:, 0], slopes.transpose(1, 0, 2))


class Fibres(NamedTuple):
    values: Array  # (p, n, q)
    gradients: Array  # (p, n, q, d)


def fibre_points(left: Array, size: int, right: Array) -> Array:
    """All (left point, node, right point) as rows (p n q, d). `right` counts its variables from the end."""
    k = left.shape[1]
    points = np.empty((len(left), size, len(right), k + 1 + right.shape[1]))
    points[..., :k], points[..., k] = left[:, None, None], gauss(size)[0][:, None]
    points[..., k + 1 :] = right[:, ::-1]
    return points.reshape(-1, points.shape[-1])


def predict(left: Frame, core: Array, right: Frame) -> Fibres:
    """What the train gives on the fibres between two frames."""
    phi, dphi = at_nodes(core.shape[1])
    to_right, to_left = (phi @ core) @ right.values.T, np.tensordot(left.values, phi @ core, 1)
    own = np.tensordot(left.values, dphi @ core, 1) @ right.values.T
    before = np.tensordot(left.slopes, to_right, 1).transpose(1, 2, 3, 0)
    after = np.tensordot(to_left, right.slopes[::-1], (2, 2)).transpose(0, 1, 3, 2)
    return Fibres(to_left @ right.values.T, np.concatenate([before, own[..., None], after], axis=3))


def solve_core(left: Frame, right: Frame, data: Fibres, weights: Array) -> Array:
    """The core that minimises the misfit of the values plus weights[i] times that of derivative i.

    The normal matrix is A< x M x M> + M< x A x M> + M< x M x A>. Each A may be singular, so each pair
    is diagonalised against its M, which leaves a division by sums of eigenvalues.
    """
    k, (phi, dphi) = left.points.shape[1], at_nodes(data.values.shape[1])
    before, after = weights[:k], weights[:k:-1]
    (L, dL, TL, left_spectrum), (R, dR, TR, right_spectrum) = _diagonalise(left, before), _diagonalise(right, after)
    spectrum, T = scipy.linalg.eigh(phi.T @ phi + weights[k] * dphi.T @ dphi, phi.T @ phi, check_finite=False)
    phi, dphi, g = phi @ T, dphi @ T, data.gradients
    from_left = np.tensordot(dL * before[:, None, None], g[..., :k], ((0, 1), (3, 0))) @ R
    from_right = np.tensordot(g[..., :k:-1], dR * after[:, None, None], ((3, 2), (0, 1)))
    inner = phi.T @ (data.values @ R + from_right) + weights[k] * dphi.T @ (g[..., k] @ R)
    solved = np.tensordot(L.T, inner, 1) + phi.T @ from_left
    solved /= left_spectrum[:, None, None] + spectrum[:, None] + right_spectrum
    return np.asarray(np.tensordot(TL, T @ solved, 1) @ TR.T)


def _diagonalise(frame: Frame, weights: Array) -> tuple[Array, Array, Array, Array]:
    """The frame's values and slopes in coordinates T that make M the identity and A diagonal; T; that diagonal."""
    scale = magnitude(frame.values)
    T = np.linalg.inv(np.linalg.qr(frame.values / scale, mode="r")) / scale
    weighted = (frame.slopes * np.sqrt(weights)[:, None, None]).reshape(-1, len(T)) @ T
    spectrum, rotation = np.linalg.eigh(weighted.T @ weighted)
    T = T @ rotation
    slopes = (frame.slopes.reshape(-1, len(T)) @ T).reshape(frame.slopes.shape)
    return frame.values @ T, slopes, T, np.maximum(spectrum, 0)
