"""Read signals over time from a file, as forgivingly as states."""

from contextlib import suppress
from pathlib import Path

from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.reading.points import read_points, read_points_and_parameters
from ttgc.runtime.arrays import Array

_TIMES = ("time", "t", "times", "seconds", "timestamp")


def read_signals(path: Path, problem: Problem) -> dict[str, Array]:
    """The column "time", and that of each signal that the file names. Without names: the time and all signals."""
    signals = problem.varying
    if not signals:
        raise InputError(f"{path}: nothing in the problem varies. Add [varying] or [disturbances], and fit again.")
    errors = []
    for name in (name for name in _TIMES if name not in signals):
        try:
            times, columns = read_points_and_parameters(path, [name], signals)
        except InputError as error:
            errors.append((f"no column is named {name!r}" in str(error), error))
            continue
        if not columns:
            raise InputError(f"{path}: no column is named after a signal. Name one of {', '.join(signals)}.")
        return {"time": times[:, 0]} | columns
    with suppress(InputError):
        return dict(zip(("time", *signals), read_points(path, ("time", *signals)).T))
    raise min(errors, key=lambda pair: pair[0])[1]  # that of the name which the file has, if it has one
