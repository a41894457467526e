"""The algebraic Riccati equation solved with care: slow, but right or refused."""

import warnings
from contextlib import suppress

import numpy as np
import scipy.linalg

from ttgc.runtime.arrays import Array, Indices

ACCURACY = 1e-10
_NEWTON_STEPS = 8
_LARGE = 200  # from this dimension the Schur method is one call of seconds to hours, which hears no signal
_DOUBLINGS = 50
_FREE, _IDLE = 1e-6, 1e-3  # a free mode's share of the dearest one's cost, and of the slowest other one's rate


class RiccatiError(ArithmeticError):
    """The equation has no stabilising solution that can be trusted. The message gives the cause."""


def solve_lqr(A: Array, B: Array, weights: Array, half_widths: Array) -> Array:
    """P for the cost [z | v]' weights [z | v]. The work is done in half-widths."""
    d, h = len(A), half_widths
    Q, N, R = weights[:d, :d], weights[:d, d:], weights[d:, d:]
    if N.any():
        A, Q = A - B @ np.linalg.solve(R, N.T), Q - N @ np.linalg.solve(R, N.T)
    scaled = solve_riccati(A * h / h[:, None], B @ inverse_factor(R) / h[:, None], Q * np.outer(h, h))
    return np.asarray(scaled / np.outer(h, h))


def costed_modes(closed: Array, P: Array, half_widths: Array) -> tuple[float, float]:
    """The slowest time constant among the modes of the closed loop that cost something, and a least value.

    The common angle of a power grid costs nothing, so LQR leaves it all but undamped, and nothing has to wait for it.
    If there are such modes, the least value is that of an offset of one half-width away from them. Otherwise it is 0.
    """
    poles, modes = np.linalg.eig(closed * half_widths / half_widths[:, None])
    scaled = P * np.outer(half_widths, half_widths)
    costs = (modes.conj() * (scaled @ modes)).sum(axis=0).real
    free = (costs < _FREE * costs.max()) & (poles.real > _IDLE * poles.real[costs >= _FREE * costs.max()].max())
    least = np.linalg.eigvalsh(scaled)[free.sum()] if free.any() else 0.0
    return float(-1 / poles.real[~free].max()), float(least)


def gain_of(B: Array, weights: Array, P: Array) -> Array:
    d = len(P)
    return np.asarray(np.linalg.solve(weights[d:, d:], B.T @ P + weights[d:, :d]))


def inverse_factor(R: Array) -> Array:
    """F with F F' = R^-1."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(R)).T, order="C")


def solve_riccati(A: Array, B: Array, Q: Array) -> Array:
    """The stabilising solution of A'P + PA - PBB'P + Q = 0.

    Newton steps polish the Schur solution, and the last step's size measures the error that is left.
    """
    if len(A) >= _LARGE:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            return _by_doubling(A, B, Q)
        if hidden_states(A, B).size:
            raise RiccatiError("(A, B) is not stabilisable")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            P = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]))
            for _ in range(_NEWTON_STEPS):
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
    if hidden_states(A, B).size:
        raise RiccatiError("(A, B) is not stabilisable")
    if hidden_states(A.T, Q).size:
        raise RiccatiError("(A, Q) is not detectable, so the cost does not see an undamped mode")
    raise RiccatiError("(A, B) is so nearly unstabilisable that the solution cannot be computed accurately")


def _by_doubling(A: Array, B: Array, Q: Array) -> Array:
    """Products and inverses alone. It needs (A, Q) to be detectable, which the Schur method does not."""
    P = _doubled(A, B @ B.T, Q)
    for _ in range(_NEWTON_STEPS):
        gain = B.T @ P
        step = _doubled(A - B @ gain, None, A.T @ P + P @ A - gain.T @ gain + Q)
        P = P + step
        if np.abs(step).max() <= ACCURACY * np.abs(P).max():
            return P
    raise np.linalg.LinAlgError


def _doubled(A: Array, G: Array | None, Q: Array) -> Array:
    """Solve A'P + PA - PGP + Q = 0; None stands for G = 0.

    E is in effect a Cayley transform of the closed loop, squared in each step. So it vanishes only if that is stable.
    """
    identity = np.eye(len(A))
    speed = np.linalg.norm(A) + (0.0 if G is None else np.sqrt(np.linalg.norm(G @ Q)))
    shift = 1.0731 * speed / np.sqrt(len(A))  # the odd factor keeps it off round eigenvalues
    resolvent = _flushed(np.linalg.inv(A - shift * identity))
    W = resolvent.T if G is None else _flushed(np.linalg.inv(A.T - shift * identity + Q @ resolvent @ G))
    E, P = identity + 2 * shift * W.T, _flushed(2 * shift * W @ Q @ resolvent)
    G = None if G is None else _flushed(2 * shift * resolvent @ G @ W)
    for _ in range(_DOUBLINGS):
        if not (size := np.linalg.norm(E)) > np.sqrt(np.finfo(float).eps):
            break
        ahead = E
        if G is not None:
            M = _flushed(np.linalg.inv(identity + G @ P))
            ahead, G = _flushed(M @ E), _flushed(G + E @ _flushed(M @ G) @ E.T)
        E, P = _flushed(E @ ahead), _flushed(P + E.T @ _flushed(P @ ahead))
    if not (size <= np.sqrt(np.finfo(float).eps) and np.isfinite(P).all()):
        raise np.linalg.LinAlgError
    return np.asarray((P + P.T) / 2)


def _flushed(matrix: np.ndarray) -> Array:
    """Entries fade along a chain of states, and products of subnormal numbers are a hundred times slower."""
    return np.where(np.abs(matrix) < 1e-60 * np.abs(matrix).max(), 0.0, matrix)


def hidden_states(A: Array, B: Array, *, is_map: bool = False) -> Indices:
    """The states that make up the modes of A that do not decay and that B does not reach (the Hautus test).

    A map steps by A z.
    """
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B = B / scale[:, None]
    size = np.linalg.norm(A, 2) or 1.0
    lengths = np.linalg.norm(B, axis=0)
    B = B[:, lengths > 0] / lengths[lengths > 0]
    poles = np.unique(np.linalg.eigvals(A / size).round(12))
    shares = np.zeros(len(A))
    for pole in poles[np.abs(1 + size * poles) > 1 - 1e-9 if is_map else poles.real > -1e-9]:
        pencil = np.hstack([A / size - pole * np.eye(len(A)), B])
        if count := (np.linalg.svdvals(pencil) < 1e-9).sum():
            shares += np.abs(np.linalg.svd(pencil, full_matrices=False)[0][:, -count:]).sum(axis=1)
    return np.flatnonzero(shares > 1e-6)
