"""Read the states of a loop that depends on the last control."""

import logging
from pathlib import Path

import numpy as np

from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.reading.points import read_points_and_parameters
from ttgc.runtime.arrays import Array

_SPELLINGS = ("last_{}", "{}_last", "previous_{}", "{}_previous", "prev_{}", "{}_prev", "old_{}", "{}_old")
_log = logging.getLogger("ttgc")


def read_columns(path: Path, problem: Problem, *, own_names: bool = False) -> tuple[Array, dict[str, Array]]:
    """The states, and the columns that the file has for varying parameters and for the last controls.

    A last control is returned under the control's name. With `own_names`, a column of that name may stand in for it.
    """
    controls = problem.controls if problem.needs_last else ()
    taken = problem.states + problem.controls + problem.varying
    spellings = {form.format(control): control for control in controls for form in _SPELLINGS}
    spellings = {name: control for name, control in spellings.items() if name not in taken}
    optional = [*problem.varying, *spellings, *(controls if own_names else ())]
    states, found = read_points_and_parameters(path, problem.states, optional)
    columns = {name: column for name, column in found.items() if name in problem.varying}
    for control in controls:
        names = [name for name in found if spellings.get(name) == control]
        if len(names) > 1:
            raise InputError(f"{path}: {' and '.join(names)} could each be the last {control}. Keep only one of them.")
        if names or control in found:
            columns[control] = found[names[0] if names else control]
        if control in found and not names:
            _log.info("There is no column last_%s, so the column %s is read as the last control.", control, control)
    return states, columns


def read_loop_states(path: Path, problem: Problem) -> tuple[Array, Array | None, dict[str, Array]]:
    """The states, the last controls if the loop needs them, and the columns of varying parameters."""
    states, columns = read_columns(path, problem, own_names=True)
    if not problem.needs_last:
        return states, None, columns
    if missing := [control for control in problem.controls if control not in columns]:
        raise InputError(
            f"{path}: there is no column last_{missing[0]}. This controller needs the last control, because its loop "
            "has a delay, rates or a cost of change. Name the columns in the first row, and add that one."
        )
    return states, np.column_stack([columns.pop(control) for control in problem.controls]), columns
