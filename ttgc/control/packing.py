"""A law as flat arrays, which its kernels evaluate without allocating."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ttgc.runtime.arrays import Array, Indices

STATES, CONTROLS = range(2)  # the first places in every law's `meta`


class Packed(NamedTuple):
    meta: Indices
    data: Array
    code: Indices  # the instructions of a tape, if the law has one
    workspace: int
    natives: Sequence[object] = ()  # the machine code whose addresses are in `meta`


class Kernels(NamedTuple):
    """Each takes the packed arrays and a workspace last, and returns whether the controls are finite."""

    one: Callable[..., bool]  # (x, u)
    one_at: Callable[..., bool]  # (x, p, u)
    many: Callable[..., bool]  # (rows [x | p] or x, controls)
    native: Callable[..., Any]  # (x, p, context, u), as pointers


def aligned(size: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size]
