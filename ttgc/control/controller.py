"""The feedback controller."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttgc.arrays import Array, as_points
from ttgc.control.law import Law
from ttgc.control.runtime import aligned, control_many, control_one, pack
from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.threads import usable_cores

_FLOAT = np.dtype(np.float64)
_THREAD_WORK = 3_000_000  # numbers read; less than this is not worth starting a thread for


class Controller:
    """u(x) = -1/2 R^-1 B(x)' grad V(x), saturated if the problem has bounds. It is safe to share between threads.

    Up to 15% of a half-width outside the box the fit is extrapolated. Further out, the gradient grows linearly
    along rays from the equilibrium. `contains` tells whether a state is in the box.
    """

    def __init__(self, law: Law) -> None:
        self._law = law
        self._meta, self._data, self._code, workspace = pack(law)
        self._work, self._controls = aligned(workspace), len(law.problem.controls)

    @property
    def problem(self) -> Problem:
        return self._law.problem

    @property
    def ranks(self) -> tuple[int, ...]:
        return self._law.train.ranks

    def __call__(self, x: ArrayLike) -> Array:
        """(d,) -> (m,), or (N, d) -> (N, m)."""
        if type(x) is np.ndarray and x.ndim == 1 and x.dtype is _FLOAT and x.flags.carray:
            u = np.empty(self._controls)
            if control_one(x, u, self._meta, self._data, self._code, self._work):
                return u
        states = self._states(x)
        controls = self._batch(np.atleast_2d(states))
        return controls if states.ndim == 2 else controls[0]

    def _batch(self, states: Array) -> Array:
        controls = np.empty((len(states), self._controls))
        threads = min(usable_cores(), len(states) * (len(self._data) + 500) // _THREAD_WORK)

        def part(x: Array, u: Array) -> bool:
            return control_many(x, u, self._meta, self._data, self._code, aligned(len(self._work)))

        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                finite = all(pool.map(part, np.array_split(states, threads), np.array_split(controls, threads)))
        else:
            finite = part(states, controls)
        if not finite:
            raise InputError("the control is not finite: the state is extremely large, or B(x) is undefined there.")
        return controls

    def _states(self, x: ArrayLike) -> Array:
        return as_points(x, self.problem.dimension, "the state")

    def contains(self, x: ArrayLike) -> Any:
        """Whether each state is in the box that was fitted: (d,) -> bool, or (N, d) -> (N,)."""
        states = self._states(x)
        inside = ((states >= self.problem.lower) & (states <= self.problem.upper)).all(axis=-1)
        return inside if states.ndim == 2 else bool(inside)

    def value(self, x: ArrayLike) -> Array:
        """The fitted value function: (d,) -> (), or (N, d) -> (N,)."""
        return self._evaluate(x, 0)

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient that the control is made from: (d,) -> (d,), or (N, d) -> (N, d)."""
        return self._evaluate(x, 1)

    def _evaluate(self, x: ArrayLike, which: int) -> Array:
        states = self._states(x)
        result = self._law.value_and_gradient(np.atleast_2d(states))[which]
        return result if states.ndim == 2 else result[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Controller, (self._law,)

    def __repr__(self) -> str:
        return f"<Controller for {self.problem.name!r}: rank {max(self.ranks)}>"


def law_of(controller: Controller) -> Law:
    """For the layers that save and export a controller."""
    return controller._law
