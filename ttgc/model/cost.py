"""The stated running cost, as CasADi expressions of w = [x | u]."""

from typing import Any

import casadi as ca
import numpy as np

from ttgc.runtime.arrays import Array

TURN = 2 * np.pi


def wrapped(offsets: Array, is_angle: np.ndarray) -> Array:
    """Offsets (..., d) from the equilibrium, with each angle's between -pi and pi."""
    return np.where(is_angle, offsets - TURN * np.floor(offsets / TURN + 0.5), offsets) if is_angle.any() else offsets


def wrapped_symbols(offsets: Any, is_angle: np.ndarray) -> Any:
    offsets = ca.SX(offsets)
    for i in np.flatnonzero(is_angle).tolist():
        offsets[i] -= TURN * ca.floor(offsets[i] / TURN + 0.5)
    return offsets


def extra_about(extra: Any, w: Any, rest: Any, offsets: Any) -> Any:
    """`extra` at rest + offsets, less the rounding errors of its value and its slope at rest."""
    at = ca.substitute([extra, ca.gradient(extra, w)], [w], [ca.SX(rest)])
    return ca.substitute(extra, w, rest + offsets) - at[0] - ca.dot(at[1], offsets)
