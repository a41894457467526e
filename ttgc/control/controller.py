"""The feedback controller."""

from __future__ import annotations

import hashlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttgc.control import entry_points
from ttgc.control.law import Law
from ttgc.control.line import Line
from ttgc.control.running import Running
from ttgc.control.told import parameter_values
from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, as_numbers, as_points
from ttgc.runtime.frames import Blocks
from ttgc.runtime.threads import usable_cores

_FLOAT = np.dtype(np.float64)
_THREAD_ROWS = 1000  # fewer are not worth starting a thread for


class Controller:
    """A feedback law u(x) that keeps to the problem's limits. It is safe to share between threads.

    From a closed-loop fit it is a train of the control itself. From a box fit it is -1/2 R^-1 B(x)' grad V(x),
    saturated. Far from where it was fitted, either grows linearly along rays from the equilibrium. `contains` tells
    whether a state is where it was fitted.

    `p` holds the values of the parameters in `varying`, in that order: (q,), or (N, q) for a batch. Without it they
    have their defaults. `last` is the control that was applied one sample ago. A controller ignores it unless it
    `needs_last`.
    """

    def __init__(self, law: Law) -> None:
        self._law = law
        self._fields = law.fields()
        self._blocks = Blocks(Line, self._fields)
        self._block = self._blocks.block
        self._varies = bool(law.problem.varying)
        self._needs_last = law.problem.needs_last
        self._controls = len(law.problem.controls)

    @property
    def problem(self) -> Problem:
        return self._law.problem

    @property
    def ranks(self) -> tuple[int, ...]:
        return self._law.ranks

    @property
    def varying(self) -> tuple[str, ...]:
        return self.problem.varying

    @property
    def needs_last(self) -> bool:
        """Whether a call must be given the last control."""
        return self._needs_last

    def start(self) -> Running:
        """The whole controller with a memory of its own, before its first sample."""
        return Running(self.problem, self._blocks, self._fields)

    def __call__(self, x: ArrayLike, p: ArrayLike | None = None, *, last: ArrayLike | None = None) -> Array:
        """(d,) -> (m,), or (N, d) -> (N, m)."""
        if type(x) is np.ndarray and x.ndim == 1 and x.dtype == _FLOAT and x.flags.carray:
            if not self._needs_last:
                u = np.empty(self._controls)
            elif type(last) is np.ndarray and last.shape == (self._controls,) and last.dtype == _FLOAT:
                u = last.copy()
            else:
                return self._checked(x, p, last)
            if p is None:
                if entry_points.step_once(self._block, x, u):
                    return u
            elif self._varies and type(p) is np.ndarray and p.ndim == 1 and p.dtype == _FLOAT and p.flags.carray:  # noqa: SIM102
                if entry_points.step_once_at(self._block, x, p, u):
                    return u
        return self._checked(x, p, last)

    def _checked(self, x: ArrayLike, p: ArrayLike | None, last: ArrayLike | None) -> Array:
        if self._needs_last and last is None:
            raise InputError(
                "this controller needs the last control, because its loop has a delay, rates or a cost of change. "
                "Call it as controller(x, last=u), and begin with u = controller.problem.holding."
            )
        states, values, is_batch = self._inputs(x, p)
        controls = self._lasts(last, values)
        controls = self._batch(np.hstack([states, values]), controls)
        return controls if is_batch else controls[0]

    def _lasts(self, last: ArrayLike | None, values: Array) -> Array:
        """(N, m). Without one, the last control is the equilibrium input."""
        if last is None or not self._needs_last:
            return (
                np.array(self.problem.rest_at(values).holding, order="C")
                if self._needs_last
                else np.empty((len(values), self._controls))
            )
        given = as_points(np.atleast_1d(as_numbers(last, "last")), self._controls, "last")
        if given.ndim == 2 and len(given) != len(values):
            raise InputError(f"last must have one row for each of the {len(values)} states, not {len(given)}.")
        return np.array(np.broadcast_to(given, (len(values), self._controls)), order="C")

    def _batch(self, rows: Array, controls: Array) -> Array:
        """For rows [x | p]. `controls` holds the last ones, and gets the next."""
        threads = min(usable_cores(), len(rows) // _THREAD_ROWS)

        def part(some: Array, u: Array) -> None:
            blocks = blocks_of(self)
            entry_points.step_rows(blocks.block, np.ascontiguousarray(some), u)

        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(part, np.array_split(rows, threads), np.array_split(controls, threads)))
        else:
            part(rows, controls)
        return controls

    def _inputs(self, x: ArrayLike, p: ArrayLike | None) -> tuple[Array, Array, bool]:
        """States (N, d) and parameters (N, q), and whether either was given as a batch."""
        states, values = as_points(x, self.problem.dimension, "the state"), parameter_values(self.problem, p)
        if states.ndim == values.ndim == 2 and len(states) != len(values):
            raise InputError(f"p must have one row for each of the {len(states)} states, not {len(values)}.")
        count = len(states) if states.ndim == 2 else len(values) if values.ndim == 2 else 1
        rows = [each if each.ndim == 2 else np.tile(each, (count, 1)) for each in (states, values)]
        return rows[0], rows[1], 2 in (states.ndim, values.ndim)

    def contains(self, x: ArrayLike, p: ArrayLike | None = None) -> Any:
        """Whether each state is where it was fitted, and p in its ranges: (d,) -> bool, or (N, d) -> (N,)."""
        (states, values, is_batch), problem = self._inputs(x, p), self.problem
        states = np.where(problem.is_angle, problem.equilibrium + problem.offsets(states), states)
        inside = self._law.region.contains(states)
        if family := problem.family:
            inside &= ((values >= family.lower) & (values <= family.upper)).all(axis=1)
        return inside if is_batch else bool(inside[0])

    def value(self, x: ArrayLike, p: ArrayLike | None = None, *, last: ArrayLike | None = None) -> Array:
        """The fitted value function: (d,) -> (), or (N, d) -> (N,)."""
        return self._evaluate(x, p, last, 0)

    def gradient(self, x: ArrayLike, p: ArrayLike | None = None, *, last: ArrayLike | None = None) -> Array:
        """The fitted gradient of the value function: (d,) -> (d,), or (N, d) -> (N, d).

        A closed-loop fit does not control with it, and it can be off by tens of percent (`gradient_error`).
        `ttgc.PathSampler` gives an accurate one.
        """
        return self._evaluate(x, p, last, 1)[..., : self.problem.dimension]

    def _evaluate(self, x: ArrayLike, p: ArrayLike | None, last: ArrayLike | None, which: int) -> Array:
        states, values, is_batch = self._inputs(x, p)
        if self._needs_last:
            states = np.hstack([states, self._lasts(last, values)])
        result = self._law.value_and_gradient(states, values)[which]
        return result if is_batch else result[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Controller, (self._law,)

    def __repr__(self) -> str:
        return f"<Controller for {self.problem.name!r}: rank {max(self.ranks)}>"


def controls_at(controller: Controller, loop_states: Array, p: Array) -> Array:
    """For rows [x | last], or x alone where the loop has no use for the last control."""
    states, last = np.hsplit(loop_states, [controller.problem.dimension])
    return controller(states, p, last=last)


def law_of(controller: Controller) -> Law:
    """For the layers that save and export a controller."""
    return controller._law


def memory_size_of(controller: Controller) -> int:
    return int(controller._fields["memory_size"])


def blocks_of(controller: Controller) -> Blocks:
    """New ones, for a thread that runs the line without the interpreter lock."""
    return Blocks(Line, controller._fields)


def guide_key(guide: object) -> int:
    """A path can depend on its guide. 0 for none, and for a controller 48 bits of a hash of its numbers."""
    if not isinstance(guide, Controller):
        return 0
    return 1 + int.from_bytes(hashlib.sha256(law_of(guide).numbers().tobytes()).digest()[:6], "big")
