"""A controller while it runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttgc.control.entry_points import update_once
from ttgc.control.layout import Status
from ttgc.errors import InputError, unknown
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.frames import Blocks

_NO_WINDOW = np.empty(0)


class Running:
    """The whole controller with a memory of its own. Call `step` once in each sample."""

    def __init__(self, problem: Problem, blocks: Blocks, fields: Mapping[str, Any]) -> None:
        self._problem = problem
        self._blocks = blocks
        self._fields = fields
        self._defaults = np.array(problem.defaults[: len(problem.signals.told)], float)
        self._memory = np.zeros(fields["memory_size"])
        self._flags = 0
        self._window_shape = problem.signals.window, len(problem.signals.previewed)

    def step(
        self, y: ArrayLike, p: Any = None, *, ahead: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> Array:
        """The control for the measurements y and the told parameters p, which are a dict, an array or None.

        `ahead` has a row for each of the next samples, with the previewed parameters; None holds their present values.
        `applied` is the control that the plant really got last, if it was not ours. An entry of y or p that is NaN is
        skipped.
        """
        problem = self._problem
        measurements = _one_each(y, problem.sensors.names, "y")
        told = self._told(p)
        window = _NO_WINDOW if ahead is None else self._window(ahead)
        if applied is not None:
            self._override(_one_each(applied, problem.controls, "applied"))
        u = np.empty(len(problem.controls))
        self._flags = update_once(self._blocks.block, self._memory, measurements, told, window, u)
        return u

    @property
    def status(self) -> Status:
        """The flags of the last step."""
        return Status(self._flags)

    @property
    def moved_by(self) -> str | None:
        """The limit that moved the target of the last step, if one did."""
        if not self._flags & Status.TARGET_MOVED:
            return None
        scratch = self._blocks.scratch
        if "targets" in scratch:  # the first is that past the dead time
            return self._problem.limit_keys[int(scratch["targets"][self._fields["moved"]]) - 1]
        return self._problem.moved_by(self._memory[self._fields["parameters"] :][: len(self._problem.varying)])

    @property
    def estimate(self) -> dict[str, float]:
        """The states and the disturbances by name, as the last step took them. Before the first step it is empty."""
        if not self._memory[self._fields["has_begun"]]:
            return {}
        problem = self._problem
        values = dict(zip(problem.states + problem.varying, self._memory[self._fields["estimate"] :].tolist()))
        return {name: values[name] for name in problem.states + problem.signals.disturbances}

    def _window(self, ahead: Any) -> Array:
        """The full check takes as long as an update."""
        is_plain = type(ahead) is np.ndarray and ahead.shape == self._window_shape and ahead.dtype == float
        window: Array = ahead if is_plain and ahead.size else self._problem.signals.checked_window(ahead)
        return window.flatten()

    def _told(self, p: Any) -> Array:
        names = self._problem.signals.told
        if p is None:
            return self._defaults
        if isinstance(p, Mapping):
            for name in p:
                if name in self._problem.signals.disturbances:
                    raise InputError(
                        f"p: {name!r} is a disturbance, which the controller estimates. To tell it, move it from "
                        "[disturbances] to [varying], and fit again."
                    )
                if name not in names:
                    raise InputError(f"p: {unknown('varying parameter', str(name), names)}")
            p = [p.get(name, default) for name, default in zip(names, self._defaults)]
        return _one_each(p, names, "p")

    def _override(self, applied: Array) -> None:
        if not np.isfinite(applied).all():
            raise InputError("applied: it must be finite. Leave it out if the plant got the last control.")
        self._memory[: len(applied)] = applied
        self._memory[self._fields["has_last"]] = 1.0


def memory_of(running: Running) -> Array:
    """Itself, for a caller that keeps it between samples."""
    return running._memory


def _one_each(given: Any, names: tuple[str, ...], label: str) -> Array:
    try:
        numbers = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{label} must hold numbers, not {type(given).__name__}.") from None
    if numbers.shape != (len(names),):
        wanted = f"a value for each of {', '.join(names)}" if names else "nothing"
        raise InputError(f"{label} must hold {wanted}; it has shape {numbers.shape}.")
    return numbers
