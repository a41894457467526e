"""The tables and plots of a sweep."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ttgc_flows.reporting.plots import save_figure
from ttgc_flows.sweeps.figures import overview
from ttgc_flows.sweeps.findings import RESULTS_FILE, SCENARIO_COST, measured, variants_of
from ttgc_flows.sweeps.sweep import Row, Sweep
from ttgc_storage.tables import save_csv

_SUMMARISED = ("error", "samples", "rank", "seconds", "stabilised", "cost", "settled", "gap_p90", "lqr_gap_p90")


def save_rows(path: Path, rows: Sequence[Row], first: Iterable[str] = ()) -> None:
    last = ["run", "failure"]
    header = [
        name for name in dict.fromkeys([*first, *(name for row in rows for name in row)]) if name not in last
    ] + last
    save_csv(path, header, ([row.get(name) for name in header] for row in rows))


def axes_of(sweep: Sweep) -> list[str]:
    return list(dict.fromkeys(name for case in sweep.cases for name in case.axes))


def series_of(rows: Iterable[Row], x: str, y: str, name: Callable[[Row], str]) -> dict[str, dict[Any, list[float]]]:
    """For each name, the repeats of y at each x."""
    series: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row.get(y) is not None:
            series[name(row)][_hashable(row.get(x, "default"))].append(row[y])
    return series


def _hashable(value: Any) -> Any:
    return str(value) if isinstance(value, list) else value


def save_results(sweep: Sweep) -> list[Path]:
    """One row per fit; the mean and standard deviation over seeds; and error and gap against samples and rank."""
    paths = [sweep.out / name for name in (RESULTS_FILE, "summary.csv", "results.png")]
    save_rows(paths[0], sweep.rows, axes_of(sweep))
    axes = [name for name in axes_of(sweep) if name != "seed"]
    _save_summary(paths[1], sweep.rows, axes)
    save_figure(paths[2], overview(variants_of(sweep.rows, axes)))
    return paths


def _save_summary(path: Path, rows: Sequence[Row], axes: Sequence[str]) -> None:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(_hashable(row.get(axis)) for axis in axes)].append(row)
    table = []
    summarised = _SUMMARISED + (SCENARIO_COST.key,) * bool(measured(rows, SCENARIO_COST.key))
    for key, group in groups.items():
        cells: list[Any] = [*key, len(group), sum("failure" in row for row in group)]
        for y in summarised:
            values = [row[y] for row in group if row.get(y) is not None]
            cells += [statistics.fmean(values), statistics.pstdev(values)] if values else [None, None]
        table.append(cells)
    save_csv(path, [*axes, "fits", "failed", *(f"{y}_{what}" for y in summarised for what in ("mean", "std"))], table)
