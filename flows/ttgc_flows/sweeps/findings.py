"""A sweep's results, as its page and figures see them: variants, their own axes, and what was measured."""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from ttgc.errors import InputError
from ttgc_flows.sweeps.sweep import RESERVED, Row
from ttgc_storage.controllers import CONTROLLER

RESULTS_FILE = "results.csv"
_NOT_NUMBERS = frozenset(["converged", "stop_reason", "fitted_to", "run", "failure"])


class Measure(NamedTuple):
    """A column of the results, with that of LQR if it has one."""

    key: str
    title: str
    lqr_key: str = ""
    lqr_title: str = ""
    is_share: bool = False


ERROR = Measure("error", "Held-out error")
CONTROL_ERROR = Measure("control_error", "Error of the control", "lqr_control_error", "LQR's error")
GAP = Measure("gap_p90", "Gap, 90th percentile", "lqr_gap_p90", "LQR's gap", is_share=True)
STABILISED = Measure("stabilised", "Starts stabilised", "lqr_settled", "By LQR", is_share=True)
SCENARIO_COST = Measure("scenario_cost", "Mean cost of the scenarios", "lqr_scenario_cost", "Under LQR")
SAMPLES, RANK, SECONDS = Measure("samples", "Samples or paths"), Measure("rank", "Rank"), Measure("seconds", "Seconds")


class Variant(NamedTuple):
    """`name` is empty in a sweep without variants. `axes` take several values in this variant; seeds are repeats."""

    name: str
    rows: list[Row]
    axes: list[str]
    fixed: dict[str, Any]


def variants_of(rows: Sequence[Row], axes: Sequence[str]) -> list[Variant]:
    variants = []
    for name, own in grouped(map(_with_infinite_gaps, rows), ["variant"] * ("variant" in axes)).items():
        values = {axis: values_of(own, axis) for axis in axes if axis not in ("variant", "seed")}
        fixed = {axis: each[0] for axis, each in values.items() if len(each) == 1}
        variants.append(Variant("".join(map(str, name)), own, [a for a in values if len(values[a]) > 1], fixed))
    return variants


def _with_infinite_gaps(row: Row) -> Row:
    """A verdict that lost over a tenth of its starts leaves the gap empty."""
    judged = row.get("settled") is not None
    return row | {key: math.inf for key in (GAP.key, GAP.lqr_key) if judged and row.get(key) is None}


def grouped(rows: Iterable[Row], axes: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        values = (row.get(axis) for axis in axes)
        groups.setdefault(tuple(str(each) if isinstance(each, list) else each for each in values), []).append(row)
    return groups


def values_of(rows: Iterable[Row], axis: str) -> list[Any]:
    """Numbers in their order, and anything else as it comes."""
    values = [value for (value,) in grouped(rows, [axis]) if value is not None]
    return sorted(values) if are_numbers(values) else values


def are_numbers(values: Iterable[Any]) -> bool:
    return all(type(value) in (int, float) and math.isfinite(value) for value in values)


def measured(rows: Iterable[Row], key: str) -> list[float]:
    return [row[key] for row in rows if row.get(key) is not None]


def shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def is_sweep(folder: Path) -> bool:
    """Finished or not."""
    has_results = os.path.exists(folder / RESULTS_FILE) or any(folder.glob("runs/*/result.json"))
    return has_results and not os.path.exists(folder / CONTROLLER)


def load_variants(folder: Path) -> list[Variant]:
    """From the table that every release writes, in which the axes come first."""
    path = folder / RESULTS_FILE
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *lines = ([_unquoted(cell) for cell in line] for line in csv.reader(file) if line)
        rows = [{name: _value(name, cell) for name, cell in zip(header, line, strict=True) if cell} for line in lines]
        if not rows or "run" not in header:
            raise ValueError("it lists no fits")
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(
            f"{path} cannot be read as a sweep's table: {error}. Run the sweep again to write it."
        ) from None
    return variants_of(rows, list(takewhile(lambda name: name not in RESERVED, header)))


def _unquoted(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from reading text as a formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell


def _value(name: str, cell: str) -> Any:
    if name in ("variant", *_NOT_NUMBERS):
        return cell == "True" if name == "converged" else cell
    if name in RESERVED:
        return float(cell)
    for kind in (int, float):
        with suppress(ValueError):
            return kind(cell)
    return cell
