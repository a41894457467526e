"""Operations on lists of cores (r, n, r') in orthonormal Legendre bases."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ttgc.runtime.arrays import Array, magnitude, norm


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the default driver occasionally fails to converge
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")  # type: ignore[no-any-return]


def tails(singular: Array) -> Array:
    """tails[r] is the error of truncating to rank r."""
    scale = magnitude(singular)
    return np.asarray(scale * np.sqrt(np.r_[np.cumsum((singular[::-1] / scale) ** 2)[::-1], 0]))


def rank_for(singular: Array, error: float, max_rank: int | None = None) -> int:
    """The least rank, at least 1, whose truncation error is within `error`."""
    return int(np.clip(np.argmax(tails(singular) <= error), 1, max_rank or len(singular)))


def reverse(cores: Sequence[Array]) -> list[Array]:
    """The train of the same function with its variables in the opposite order."""
    return [core.transpose(2, 1, 0) for core in reversed(cores)]


def orthogonalise(cores: Sequence[Array]) -> list[Array]:
    """The same function with all cores but the last left-orthogonal."""
    cores = list(cores)
    for k in range(len(cores) - 1):
        q, r = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
        cores[k], cores[k + 1] = q.reshape(*cores[k].shape[:2], -1), np.tensordot(r, cores[k + 1], 1)
    return cores


def round_cores(cores: Sequence[Array], tol: float, max_rank: int | None = None) -> list[Array]:
    """Lower the ranks, within the relative L2 error `tol` unless `max_rank` binds."""
    cores = reverse(orthogonalise(reverse(cores)))
    error = tol * norm(cores[0]) / np.sqrt(max(len(cores) - 1, 1))
    for k in range(len(cores) - 1):
        u, s, vt = svd(cores[k].reshape(-1, cores[k].shape[2]))
        rank = rank_for(s, error, max_rank)
        cores[k] = u[:, :rank].reshape(*cores[k].shape[:2], rank)
        cores[k + 1] = np.tensordot(s[:rank, None] * vt[:rank], cores[k + 1], 1)
    return cores


def ranks_of(cores: Sequence[Array]) -> tuple[int, ...]:
    return (1, *(core.shape[2] for core in cores))


def contract(cores: Sequence[Array], tables: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Values (N,) and gradients (N, d), from each variable's basis values and derivatives at the points."""
    count = len(tables[0][0])
    left, sloped = np.ones((count, 1)), []
    for core, (values, slopes) in zip(cores, tables):
        spread = (left @ core.reshape(len(core), -1)).reshape(count, *core.shape[1:])
        left, slope = (np.stack([values, slopes], axis=1) @ spread).transpose(1, 0, 2)
        sloped.append(slope)
    right, gradients = np.ones((count, 1)), np.empty((count, len(cores)))
    for k in reversed(range(len(cores))):
        gradients[:, k] = np.einsum("nr,nr->n", sloped[k], right)
        spread = (right @ cores[k].reshape(-1, cores[k].shape[2]).T).reshape(count, *cores[k].shape[:2])
        right = (spread @ tables[k][0][:, :, None])[:, :, 0]
    return left[:, 0], gradients
