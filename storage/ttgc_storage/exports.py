"""The samples or paths of a collection as a CSV, NPZ or Zarr file, with one row for each point."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ttgc.errors import InputError
from ttgc.samplers.paths.records import POINTS, Layout
from ttgc.work.sampling import Samples
from ttgc_storage.data_sets import Table, save_data_set
from ttgc_storage.rows import PathRows
from ttgc_storage.tables import output_file, sample_columns, save_csv, unused_name


def format_of(path: Path) -> str:
    if (suffix := path.suffix.lower()) not in (".csv", ".npz", ".zarr"):
        raise InputError(f"{path}: the name must end in .csv, .npz or .zarr.")
    return suffix


def save_samples(path: Path, label: Mapping[str, Any], dimension: int, parts: Iterable[Samples]) -> None:
    """`label` is that of the collection."""
    states = label.get("states") or [f"x{i + 1}" for i in range(dimension)]
    if format_of(path) == ".csv":
        save_csv(path, sample_columns(states), (row for part in parts for row in np.column_stack(part).tolist()))
    else:
        tables = (part._asdict() for each in ([Samples.empty(dimension)], parts) for part in each)
        _save_arrays(path, label, {"state": states}, tables)


def save_paths(path: Path, label: Mapping[str, Any], parts: Iterable[Samples]) -> int:
    """Returns the number of paths; starts without one are left out."""
    if not all(key in label for key in ("states", "controls", "varying")):
        raise InputError("the label of these paths is damaged. Run `ttgc store compact --drop-damaged`, and fit again.")
    states, controls, varying = label["states"], label["controls"], label["varying"]
    settings = label.get("sampler", {})
    if settings.get("last"):  # the last control is part of the loop's state
        states = [*states, *(unused_name(f"last_{name}", [*states, *controls, *varying]) for name in controls)]
    layout = Layout(len(states), len(controls), bool(settings.get("constrained")), settings.get("signal_rows", 1))
    count = 0

    def tables() -> Iterator[Table]:
        nonlocal count
        for part in parts:
            paths = PathRows(layout).decode(part)
            paths, first = paths.take(paths.solved), count
            count += len(paths)
            distinct = np.diff(paths.times, prepend=-1) > 0  # a short path repeats points
            columns: dict[str, Any] = {
                "paths": np.repeat(np.arange(first, count)[:, None], POINTS, axis=1), "times": paths.times,
                "points": paths.states, "values": paths.values, "gradients": paths.gradients,
                "controls": paths.controls,
                "parameters": paths.nodes[1].reshape(len(paths), POINTS, len(varying)),
            }  # fmt: skip
            if layout.is_constrained:
                columns["inside"] = np.repeat(paths.inside[:, None], POINTS, axis=1)
            yield {name: column[distinct] for name, column in columns.items()}

    if format_of(path) == ".csv":
        names = [*sample_columns(states), *controls, *varying]
        names += [unused_name("inside", names)] * layout.is_constrained
        rows = (row for table in tables() for row in np.column_stack(list(table.values())).tolist())
        save_csv(
            path,
            [unused_name("path", names), unused_name("t", names), *names],
            ([int(row[0]), *row[1:]] for row in rows),
        )
    else:
        _save_arrays(path, label, {"state": states, "control": controls, "parameter": varying}, tables())
    return count


def _save_arrays(
    path: Path, label: Mapping[str, Any], names: Mapping[str, Sequence[str]], tables: Iterable[Table]
) -> None:
    if format_of(path) == ".zarr":
        save_data_set(path, label, names, tables)
        return
    read = list(tables)
    arrays: dict[str, Any] = {name: np.concatenate([table[name] for table in read]) for name in (read or [{}])[0]}
    with output_file(path) as file:
        np.savez(file, states=np.array(names["state"]), **arrays)
