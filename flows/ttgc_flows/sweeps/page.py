"""One self-contained HTML page on a sweep."""

import base64
import math
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from statistics import median
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from ttgc.evaluation.wording import percent
from ttgc_flows.reporting.plots import rendered
from ttgc_flows.sweeps import figures
from ttgc_flows.sweeps.findings import (
    CONTROL_ERROR,
    ERROR,
    GAP,
    RANK,
    SAMPLES,
    SCENARIO_COST,
    SECONDS,
    STABILISED,
    Measure,
    Variant,
    grouped,
    load_variants,
    measured,
    shown,
)
from ttgc_flows.sweeps.sweep import Row
from ttgc_storage.tables import save_text

_MEASURES = SAMPLES, RANK, ERROR, CONTROL_ERROR, GAP, STABILISED, SCENARIO_COST, SECONDS


class Plate(NamedTuple):
    """A figure for the screen and for print, in base 64."""

    name: str
    caption: str
    png: str
    pdf: str


def write_sweep_report(folder: Path, path: Path) -> list[tuple[str, str]]:
    """Returns the sentence at its top."""
    variants = load_variants(folder)
    rows = [row for variant in variants for row in variant.rows]
    missed, failed = sum(row.get("converged") is False for row in rows), sum("failure" in row for row in rows)
    met = len(rows) - missed - failed
    said = f"Of {len(rows):,} fits, {met:,} met their target, {missed:,} missed it, and {failed:,} failed."
    caption = (
        "Each point is a fit. A dashed level is LQR's median over the fits of its colour, and grey if several share it."
    )
    template = files(__package__).joinpath("page.html.j2").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        name=folder.resolve().name,
        tone="bad" if failed else "note" if missed else "good",
        opening=said,
        table=_table(variants, rows),
        overview=_plate("overview", caption, figures.overview(variants)),
        sections=[
            (variant.name, _settings(variant), _plates(variant, colour))
            for variant, colour in zip(variants, figures.palette(len(variants)))
            if variant.axes
        ],
        shortfalls=[
            _shortfall(variant, row) for variant in variants for row in variant.rows if not row.get("converged")
        ],
    )
    save_text(path, page)
    return [("sweep", said)]


def _table(variants: Sequence[Variant], rows: Sequence[Row]) -> list[list[str]]:
    """With its headings. A line holds the medians over the seeds of one case."""
    axes = list(dict.fromkeys(axis for variant in variants for axis in (*variant.axes, *variant.fixed)))
    axes = ["variant"] * (len(variants) > 1) + axes
    have_gaps = all(GAP.key in row or "failure" in row for row in rows)
    measures = [each for each in _MEASURES if not (each == CONTROL_ERROR and have_gaps)]
    columns = [
        (title, key, measure)
        for measure in measures
        for title, key in ((measure.title, measure.key), (measure.lqr_title, measure.lqr_key))
        if measured(rows, key)
    ]
    table = [[*axes, "Met", *(title for title, _, _ in columns)]]
    for case, own in grouped(rows, axes).items():
        met = f"{sum(bool(row.get('converged')) for row in own)} of {len(own)}"
        cells = [_cell(measured(own, key), measure) for _, key, measure in columns]
        table.append([*("" if value is None else shown(value) for value in case), met, *cells])
    return table


def _cell(values: Sequence[float], measure: Measure) -> str:
    if not values:
        return "–"
    value = median(values)
    if measure == GAP:
        return percent(value) if value < math.inf else "∞"
    if measure == SCENARIO_COST:
        return f"{value:.4g}"
    if measure == STABILISED:
        return f"{math.floor(1000 * value + 1e-9) / 10:g}%"
    return f"{value:,.10g}" if measure in (SAMPLES, RANK) else f"{value:,.1f}" if measure == SECONDS else f"{value:.1e}"


def _settings(variant: Variant) -> str:
    return ", ".join(f"{axis} = {shown(value)}" for axis, value in variant.fixed.items())


def _plates(variant: Variant, colour: object) -> list[Plate]:
    plates = []
    for axis in variant.axes:
        repeats = ["the seeds"] * (len(grouped(variant.rows, ["seed"])) > 1) + figures.split_axes(variant, axis)[2]
        spread = f" Points are medians over {' and '.join(repeats)}, and bars their range." * bool(repeats)
        apart = " The lines are set a little apart." * (len(variant.axes) > 1)
        name = "-".join(filter(None, [variant.name, axis]))
        plates.append(_plate(name, f"Along {axis}.{spread}{apart}", figures.along(variant, axis, colour)))
    return plates


def _plate(name: str, caption: str, figure: Figure) -> Plate:
    png = rendered(figure, dpi=150)
    figure.set_layout_engine("none")  # it takes half the time, and has been done
    return Plate(name, caption, *(base64.b64encode(each).decode() for each in (png, rendered(figure, ".pdf"))))


def _shortfall(variant: Variant, row: Row) -> list[str]:
    values = [f"{axis} = {shown(row[axis])}" for axis in (*variant.axes, "seed") if axis in row]
    case = ", ".join(filter(None, [variant.name, *values]))
    return [case, row.get("failure") or row.get("stop_reason", ""), row.get("run", "")]
