"""Choose the rows of a tall matrix that determine the others best."""

import numpy as np
import scipy.linalg

from ttgc.runtime.arrays import Array, Indices

_GOOD_ENOUGH, _SWAPS = 1.05, 20  # the largest coefficient that is accepted, and the most swaps per row


def maxvol(matrix: Array, extra: int = 0) -> Indices:
    """r rows of an (n, r) matrix of full rank that give all rows with coefficients of at most 1.05 in size.

    Up to `extra` more rows follow, each the one that adds the most volume.
    """
    count, rank = matrix.shape
    basis = np.linalg.qr(matrix)[0]
    rows = scipy.linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][:rank]
    coefficients = np.linalg.solve(basis[rows].T, basis.T).T
    for _ in range(_SWAPS * rank):
        i, j = divmod(int(np.abs(coefficients).argmax()), rank)
        if abs(coefficients[i, j]) <= _GOOD_ENOUGH:
            break
        change = coefficients[i].copy()
        change[j] -= 1
        coefficients -= np.outer(coefficients[:, j] / coefficients[i, j], change)
        rows[j] = i
    chosen = rows.tolist()
    for _ in range(min(extra, count - rank)):
        lengths = (coefficients**2).sum(axis=1)
        lengths[chosen] = -1
        i = int(lengths.argmax())
        column = coefficients @ coefficients[i] / (1 + lengths[i])
        coefficients = np.column_stack([coefficients - np.outer(column, coefficients[i]), column])
        chosen.append(i)
    return np.array(chosen)
