"""LQR of a sampled loop, with the cost integrated between the samples.

The loop's state is s = [z | w], where w is the last control's offset. It is z alone if the loop has no use for w.
"""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ttgc.model.loop import Loop
from ttgc.model.lqr import RiccatiError, hidden_states
from ttgc.runtime.arrays import Array

_NEWTON_STEPS = 12
_ACCURACY = 1e-9
_QUICKEST = 1.0  # a mode that decays by more than exp(-this) in a sample counts as decaying by that much
# If only the controls' changes cost anything, the plant may rest at no cost in many places, and no gain is best. This
# share of `change` then weighs the controls themselves. They return by about its root in a sample.
_PULL = 1e-12


class SampleTimeError(RiccatiError):
    """The plant can be stabilised, but not at this sample time."""


class SampledLqr(NamedTuple):
    """The value is s'Ps and the control is -gain s."""

    P: Array
    gain: Array
    poles: np.ndarray  # of the closed loop, as rates in continuous time
    control_weights: Array  # (m,): what a squared error of each control costs per unit of time
    costed_modes: tuple[float, float]  # as `lqr.costed_modes`


def held(A: Array, B: Array, weights: Array, time: float) -> tuple[Array, Array]:
    """The map of y = [z | v] over `time` with v held, and the integral of y' weights y as a form in the first y.

    Van Loan's exponential serves a short step, which is then doubled. Over the whole time it would overflow on a stiff
    plant.
    """
    d, n = len(A), len(weights)
    field = np.vstack([np.hstack([A, B]), np.zeros((n - d, n))])
    doublings = int(np.ceil(np.log2(max(np.abs(A).sum(axis=1).max() * time, 1.0))))
    size = np.abs(weights).max() or 1.0
    generator = np.block([[-field.T, weights / size], [np.zeros((n, n)), field]])
    exponential = scipy.linalg.expm(generator * time / 2**doublings)
    flow = exponential[n:, n:]
    cost = size * flow.T @ exponential[:n, n:]
    for _ in range(doublings):
        cost = cost + flow.T @ cost @ flow
        flow = flow @ flow
    return flow, (cost + cost.T) / 2


def one_sample(A: Array, B: Array, weights: Array, change: Array, loop: Loop) -> tuple[Array, Array]:
    """The next [z | w] and the sample's cost, as a matrix and a form in [z | w | v]. A map steps by A z + B v."""
    d, m = B.shape
    z, w, v = np.split(np.eye(d + 2 * m), [d, d + m])
    cost = (v - w).T @ change @ (v - w)
    if loop.discrete:
        y = np.vstack([z, v])
        return np.vstack([z + A @ z + B @ v, v]), cost + y.T @ weights @ y
    for control, time in ((w, loop.delay), (v, loop.sample_time - loop.delay)):
        y = np.vstack([z, control])
        flow, form = held(A, B, weights, time)
        cost += y.T @ form @ y
        z = flow[:d] @ y
    return np.vstack([z, v]), cost


def sampled_lqr(
    A: Array, B: Array, weights: Array, change: Array, loop: Loop, half_widths: Array, size: int
) -> SampledLqr:
    """For a loop's state with `size` entries. The work is done in half-widths, and in controls of like effect."""
    d, m = B.shape
    reach = np.linalg.norm(B / half_widths[:, None], axis=0) * (1.0 if loop.discrete else loop.sample_time)
    control_units = 1 / np.where(reach > 0, reach, 1.0)
    units = np.r_[half_widths, control_units]
    A = A * half_widths / half_widths[:, None]
    B = B * control_units / half_widths[:, None]
    weights = weights * np.outer(units, units)
    with np.errstate(all="ignore"):
        change = change * np.outer(control_units, control_units)
        flow, cost = one_sample(A, B, weights, change, loop)
        kept = np.r_[:size, d + m : d + 2 * m]
        flow = flow[:size, kept]
        cost = cost[np.ix_(kept, kept)]
        solution = _riccati(flow, cost)
        if solution is None and change.any():
            cost[size:, size:] += _PULL * change
            solution = _riccati(flow, cost)
    if solution is None:
        raise _refusal(A, B, weights[:d, :d], loop)
    P, gain = solution
    factors = np.linalg.eigvals(flow @ np.vstack([np.eye(size), -gain]))
    decays = np.log(np.maximum(np.abs(factors), np.exp(-_QUICKEST)))
    is_free = (decays > -2 * np.sqrt(_PULL)) & (decays > decays.min()) & change.any()
    curvatures = np.diag(cost + flow.T @ P @ flow)[size:]
    return SampledLqr(
        P / np.outer(units[:size], units[:size]),
        gain * control_units[:, None] / units[:size],
        (decays + 1j * np.angle(factors)) / loop.sample_time,
        curvatures / control_units**2 / loop.sample_time,
        (-loop.sample_time / decays[~is_free].max(), np.linalg.eigvalsh(P[:d, :d])[-1] if is_free.any() else 0.0),
    )


def _riccati(flow: Array, cost: Array) -> tuple[Array, Array] | None:
    """P and the gain, if there is a stabilising solution that can be trusted. Newton's steps polish SciPy's."""
    n = len(flow)
    size = np.abs(cost).max()
    with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Q, N, R = cost[:n, :n] / size, cost[:n, n:] / size, cost[n:, n:] / size
        P = size * scipy.linalg.solve_discrete_are(flow[:, :n], flow[:, n:], (Q + Q.T) / 2, (R + R.T) / 2, s=N)
        for _ in range(_NEWTON_STEPS):
            form = cost + flow.T @ P @ flow
            gain = np.linalg.solve(form[n:, n:], form[n:, :n])
            closing = np.vstack([np.eye(n), -gain])
            if not np.abs(np.linalg.eigvals(flow @ closing)).max() < 1 - 1e-12:
                break
            step = scipy.linalg.solve_discrete_lyapunov((flow @ closing).T, closing.T @ form @ closing - P)
            if np.abs(step).max() <= _ACCURACY * np.abs(P).max():
                return P, gain
            P = P + (step + step.T) / 2
    return None


def _refusal(A: Array, B: Array, Q: Array, loop: Loop) -> RiccatiError:
    if loop.discrete:
        return RiccatiError("the discrete Riccati equation has no stabilising solution")
    if hidden_states(A, B).size:
        return RiccatiError("(A, B) is not stabilisable")
    if hidden_states(A.T, Q).size:
        return RiccatiError("(A, Q) is not detectable, so the cost does not see an undamped mode")
    poles = np.linalg.eigvals(A)
    growth = poles.real.max() * (loop.sample_time + loop.delay)
    if growth > 3:
        cause = f"an unstable mode grows by a factor exp({growth:.3g}) before a control can answer"
    elif (poles[poles.real > -1e-9].imag * loop.sample_time > 3).any():
        cause = "a mode that does not decay turns by a multiple of pi from sample to sample, out of the control's reach"
    else:
        return RiccatiError("the discrete Riccati equation cannot be solved accurately")
    advice = 0.5 / (np.abs(poles[poles.real > -1e-9]).max(initial=0) or 1 / loop.sample_time)
    return SampleTimeError(
        f"sample_time: the plant cannot be stabilised at {loop.sample_time:g}, because {cause}. "
        f"Try {min(advice, loop.sample_time / 2):.2g} or less"
    )
