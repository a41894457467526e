"""Compiled solvers for A'P + PA - PBB'P + Q = 0 and for its adjoint Lyapunov equation.

Each returns a flag with its result. `ttgc.model.lqr` is the fallback when the flags say no.
"""

from typing import NamedTuple

import numpy as np

from ttgc.model.lqr import RiccatiError, solve_riccati
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.samplers.sdre.dense import (
    added,
    inverse,
    is_positive_definite,
    product,
    shifted,
    size,
    symmetric_sum,
    transposed,
)


class Reference(NamedTuple):
    """A solved equation near the ones to come, in coordinates T that block-diagonalise its closed loop D."""

    T: Array
    T_inverse: Array
    P: Array
    Q: Array
    partner: Indices  # the other index of each 2 x 2 block of D; the index itself for a real eigenvalue
    weights: Array  # (4, d, d): the inverse of X -> D'X + XD, entry by entry


def no_reference() -> Reference:
    empty = np.empty((0, 0))
    return Reference(empty, empty, empty, empty, np.empty(0, np.uint32), np.empty((4, 0, 0)))


def make_reference(A: Array, B: Array, Q: Array) -> Reference:
    """Prepare `chord`. The reference is empty if the closed loop has no well-conditioned eigenbasis."""
    try:
        P = solve_riccati(A, B, Q)
    except RiccatiError:
        return no_reference()
    poles, vectors = np.linalg.eig(A - B @ B.T @ P)  # conjugates are adjacent, the upper one first
    side = np.sign(poles.imag).astype(int)
    T = np.ascontiguousarray(np.where(side < 0, -vectors.imag, vectors.real))
    if np.linalg.cond(T) > 1e3:
        return no_reference()
    plus, minus = 1 / np.add.outer(poles, poles), 1 / np.add.outer(poles, poles.conj())
    weights = np.array([(plus + minus).real, -(plus + minus).imag, (minus - plus).imag, (minus - plus).real]) / 2
    partner = (np.arange(len(A)) + side).astype(np.uint32)
    return Reference(T, np.linalg.inv(T), T.T @ P @ T, T.T @ Q @ T, partner, weights)


@kernel()
def chord(A: Array, B: Array, reference: Reference) -> tuple[Array, bool]:
    """Newton's method with the reference's Jacobian, two products a step. Gives up if it contracts slowly.

    A positive definite solution is the stabilising one, so that is what is checked.
    """
    A = product(reference.T_inverse, product(A, reference.T))
    B = product(reference.T_inverse, B)
    Bt, P, partner, w = transposed(B), shifted(1.0, reference.P, 0.0), reference.partner, reference.weights
    allowed = np.inf
    for _ in range(24):
        residual = symmetric_sum(reference.Q, 1.0, product(P, added(A, -0.5, product(B, product(Bt, P)))))
        change = 0.0
        for i in range(len(A)):
            own, other = residual[i], residual[partner[i]]
            for j in range(i + 1):
                k = partner[j]
                step = w[0, i, j] * own[j] + w[1, i, j] * other[j] + w[2, i, j] * own[k] + w[3, i, j] * other[k]
                P[i, j] -= step
                P[j, i] = P[i, j]
                change += step * step
        change = np.sqrt(change)
        if change <= 1e-12 * size(P):
            P = product(transposed(reference.T_inverse), product(P, reference.T_inverse))
            return P, is_positive_definite(P)
        if not change < allowed:
            break
        allowed = 0.35 * change
    return P, False


@kernel()
def doubling(A: Array, B: Array, Q: Array, shift: float) -> tuple[Array, bool]:
    """The structure-preserving doubling algorithm. E tends to zero only if H tends to the stabilising solution."""
    moved = shifted(1.0, A, -shift)
    solved = inverse(moved)
    G = product(product(solved, B), transposed(B))
    W = shifted(2 * shift, inverse(added(transposed(moved), 1.0, product(Q, G))), 0.0)
    E, G, H = shifted(1.0, transposed(W), 1.0), product(G, W), product(W, product(Q, solved))
    for _ in range(40):
        M, Et = inverse(shifted(1.0, product(G, H), 1.0)), transposed(E)
        ME = product(M, E)
        H = symmetric_sum(H, 0.5, product(Et, product(H, ME)))
        previous, E = E, product(E, ME)
        remaining = size(E)
        if not 1e-7 < remaining < 1e100:
            return H, remaining <= 1e-7
        G = symmetric_sum(G, 0.5, product(product(previous, product(M, G)), Et))
    return H, False


@kernel()
def adjoint(closed: Array, z: Array, shift: float) -> tuple[Array, bool]:
    """Y with closed Y + Y closed' = -zz', by Smith's iteration on a factor of Y, then by squaring if that is slow."""
    d = len(z)
    solved = inverse(shifted(1.0, closed, -shift))
    factor, total = np.empty((max(2 * d, 24), d)), 0.0  # rows: powers of the Cayley transform applied to the first
    for k in range(len(factor)):
        source, length = z if k == 0 else factor[k - 1], 0.0
        for i in range(d):
            dot = 0.0
            for j in range(d):
                dot += solved[i, j] * source[j]
            factor[k, i] = np.sqrt(2 * shift) * dot if k == 0 else source[i] + 2 * shift * dot
            length += factor[k, i] ** 2
        total += length
        if length <= 1e-15 * total / (k + 1):
            return product(transposed(factor[: k + 1]), factor[: k + 1]), total < np.inf
    Y, power = product(transposed(factor[:1]), factor[:1]), shifted(2 * shift, solved, 1.0)
    for _ in range(50):
        Y = added(Y, 1.0, product(power, product(Y, transposed(power))))
        power = product(power, power)
        if size(power) < 1e-8:
            return Y, True
    return Y, False


@kernel()
def is_accurate(A: Array, B: Array, Q: Array, P: Array, Y: Array, z: Array) -> bool:
    """Check the relative residual, and the error that it implies: Y measures how the equation amplifies it."""
    PA, PB = product(P, A), product(P, B)
    quadratic = product(PB, transposed(PB))
    residual = size(symmetric_sum(added(Q, -1.0, quadratic), 1.0, PA))
    terms = size(Q) + size(quadratic) + 2 * size(PA)
    length = 0.0
    for entry in z:
        length += entry * entry
    return residual <= 1e-11 * terms and size(Y) * (residual + 1e-16 * terms) <= 1e-11 * size(P) * length
