"""The experiment file, and the cases that it stands for."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ttgc.errors import InputError, located, unknown
from ttgc.reading.loading import anchored
from ttgc_flows.fitting.job import TIMING

MAX_CASES = 100_000
_KEYS = ("name", "problem", "parameters", "fit", "noise")


@dataclass(frozen=True)
class Case:
    """`axes` are the values that tell this case from the others, by column name."""

    problem: str
    parameters: dict[str, Any]
    settings: dict[str, Any]
    axes: dict[str, Any]
    label: str


def cases_of(tables: Mapping[str, Any], folder: Path, reserved: frozenset[str] = frozenset()) -> list[Case]:
    """Every list is an axis of the grid. Each [[variant]] is a grid of its own, laid over the common tables.

    A parameter whose name is `reserved`, or that of a setting, gets the column `parameters.NAME`.
    """
    _check_keys(tables, (*_KEYS, *TIMING, "variant"))
    variants = tables.get("variant", [{}])
    if not (isinstance(variants, list) and variants and all(isinstance(variant, dict) for variant in variants)):
        raise InputError("variant: expected tables that each start with the line [[variant]].")
    grids = []
    for number, variant in enumerate(variants, 1):
        with located(f"[[variant]] {number}"):
            _check_keys(variant, (*_KEYS, *TIMING))
        if not (problem := variant.get("problem", tables.get("problem"))):
            raise InputError('problem is missing. Start the file with a line such as: problem = "pendulum.toml"')
        grid = {("variant", "variant"): [variant.get("name", str(number))]} if "variant" in tables else {}
        for table in ("parameters", "fit"):
            for name, values in (_table(tables, table) | _table(variant, table)).items():
                grid[table, name] = _axis(f"[{table}] {name}", values)
        grids.append((anchored(problem, folder), grid))
    if sum(math.prod(map(len, grid.values())) for _, grid in grids) > MAX_CASES:
        raise InputError(f"the grid has more than the limit of {MAX_CASES:,} cases.")
    columns = _columns([grid for _, grid in grids], reserved)
    cases = []
    for problem, grid in grids:
        for values in itertools.product(*grid.values()):
            chosen = dict(zip(grid, values))
            parameters, settings = (
                {name: value for (t, name), value in chosen.items() if t == table} for table in _KEYS[2:4]
            )
            axes = {name: chosen[key] for key, name in columns.items() if key in grid}
            telling = [name for key, name in columns.items() if key in grid and (key[0] != "fit" or len(grid[key]) > 1)]
            label = ", ".join(f"{name}={axes[name]}" for name in telling) or Path(problem).name
            cases.append(Case(problem, parameters, settings, axes, label))
    return cases


def _table(tables: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The timing may stand at the top, as in a problem file. [noise] sets the parameters `noise.NAME`."""
    if name == "parameters":
        return dict(tables.get(name, {})) | {f"noise.{key}": value for key, value in tables.get("noise", {}).items()}
    timing = {key: tables[key] for key in TIMING if key in tables and name == "fit"}
    return timing | dict(tables.get(name, {}))


def _check_keys(tables: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key, value in tables.items():
        if key not in known:
            raise unknown("key", key, known)
        if key in _KEYS[:2] and not isinstance(value, str):
            raise InputError(f"{key}: expected text in quotes.")
        if key in _KEYS[2:] and not isinstance(value, dict):
            raise InputError(f"{key}: expected a table that starts with the line [{key}].")


def _axis(key: str, values: Any) -> list[Any]:
    listed = values if isinstance(values, list) else [values]
    if not listed:
        raise InputError(f"{key}: the list is empty.")
    if not all(isinstance(value, int | float | str | list) for value in listed):
        raise InputError(f"{key}: expected a number, text, or a list of them.")
    return list({repr(value): value for value in listed}.values())


def _columns(grids: list[dict[tuple[str, str], list[Any]]], reserved: frozenset[str]) -> dict[tuple[str, str], str]:
    keys = list(dict.fromkeys(key for grid in grids for key in grid))
    varied = [key for key in keys if len({repr(value) for grid in grids for value in grid.get(key, [None])}) > 1]
    taken = reserved | {"variant", "seed"} | {name for table, name in keys if table == "fit"}
    return {
        (table, name): f"{table}.{name}" if table == "parameters" and name in taken else name for table, name in varied
    }
