"""Read the states of a loop that depends on the last control."""

from pathlib import Path

import numpy as np

from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.reading.points import read_points_and_parameters
from ttgc.runtime.arrays import Array


def read_loop_states(path: Path, problem: Problem) -> tuple[Array, Array | None, dict[str, Array]]:
    """The states, the last controls if the loop needs them, and the columns of varying parameters.

    A last control's column is named `last_NAME`, or failing that as the control.
    """
    controls = problem.controls if problem.needs_last else ()
    taken = problem.states + problem.controls + problem.varying
    names = [f"last_{control}" for control in controls if f"last_{control}" not in taken]
    states, columns = read_points_and_parameters(path, problem.states, [*problem.varying, *names, *controls])
    last = []
    for control in controls:
        name = f"last_{control}" if f"last_{control}" in names and f"last_{control}" in columns else control
        if name not in columns:
            raise InputError(
                f"{path}: there is no column last_{control}. This controller needs the last control, because its loop "
                "has a delay, rates or a cost of change. Name the columns in the first row, and add that one."
            )
        last.append(columns[name])
    varying = {name: column for name, column in columns.items() if name in problem.varying}
    return states, np.column_stack(last) if last else None, varying
