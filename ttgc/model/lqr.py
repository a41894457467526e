"""The algebraic Riccati equation by a Schur method: slow, but right or refused."""

import warnings

import numpy as np
import scipy.linalg

from ttgc.arrays import Array

ACCURACY = 1e-10


class RiccatiError(ArithmeticError):
    """The equation has no stabilising solution that can be trusted. The message gives the cause."""


def solve_riccati(A: Array, B: Array, Q: Array) -> Array:
    """The stabilising solution of A'P + PA - PBB'P + Q = 0.

    Newton steps polish the Schur solution, and the last step's size measures the error that is left.
    """
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            P = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]))
            for _ in range(8):
                gain = B.T @ P
                closed, (scale, _) = scipy.linalg.matrix_balance(A - B @ gain, permute=False, separate=True)
                poles = np.linalg.eigvals(closed)
                if not poles.real.max() < -1e-12 * np.abs(poles).max():
                    break
                outer = np.outer(scale, scale)
                residual = A.T @ P + P @ A - gain.T @ gain + Q
                step = scipy.linalg.solve_continuous_lyapunov(closed.T, -residual * outer)
                P = P + (step + step.T) / (2 * outer)
                if np.abs(step).max() <= ACCURACY * np.abs(P * outer).max():
                    return np.asarray(P)
    except (np.linalg.LinAlgError, ValueError):
        pass
    if hidden_modes(A, B).size:
        raise RiccatiError("(A, B) is not stabilisable")
    if hidden_modes(A.T, Q).size:
        raise RiccatiError("(A, Q) is not detectable, so the cost does not see an undamped mode")
    raise RiccatiError("(A, B) is so nearly unstabilisable that the solution cannot be computed accurately")


def hidden_modes(A: Array, B: Array) -> Array:
    """Real parts of the eigenvalues of A that do not decay and that B does not reach (the Hautus test)."""
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B = B / scale[:, None]
    size = np.linalg.norm(A, 2) or 1.0
    lengths = np.linalg.norm(B, axis=0)
    B = B[:, lengths > 0] / lengths[lengths > 0]
    poles = np.unique(np.linalg.eigvals(A / size).round(12))
    hidden = [
        pole.real * size
        for pole in poles[poles.real > -1e-9]
        if scipy.linalg.svdvals(np.hstack([A / size - pole * np.eye(len(A)), B]))[-1] < 1e-9
    ]
    return np.array(hidden)
