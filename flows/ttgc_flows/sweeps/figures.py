"""The figures of a sweep. Within one, a colour and a marker mean the same in every panel."""

import math
import textwrap
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from ttgc_flows.reporting.plots import literal, panels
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
    are_numbers,
    grouped,
    measured,
    shown,
    values_of,
)
from ttgc_flows.sweeps.sweep import Row

_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"  # Okabe and Ito's, for colour-blind eyes
_MARKERS = "osDvPX"
_LQR: dict[str, Any] = {"linestyle": "--", "linewidth": 1, "markerfacecolor": "white"}
_INFINITE: dict[str, Any] = {"marker": "^", "linestyle": "", "clip_on": False}
_GREY = "0.35"
_LEAST = {GAP.key: 1e-5, ERROR.key: 1e-16, CONTROL_ERROR.key: 1e-16}  # less is drawn here, on a logarithmic axis
_MOST_ENTRIES, _MOST_TICKS, _LONGEST_LABEL = 12, 8, 36
_SHIFT, _ALL_SHIFTS = 0.05, 0.7  # inches by which lines are set apart, so that equal ones show
_WIDE = 20  # an axis is logarithmic if its values span this factor
_LETTERS_PER_INCH, _HANDLE_LETTERS, _LINE_INCHES = 11, 7, 0.2


def overview(variants: Sequence[Variant]) -> Figure:
    """Error and gap against samples and rank, with a point for each fit and a level for each value of LQR's."""
    rows = [row for variant in variants for row in variant.rows]
    groups = {variant.name: variant.rows for variant in variants}
    if len(variants) == 1:
        axes = variants[0].axes[:1]
        groups = {"".join(map(_label, axes, key)): own for key, own in _in_order(rows, axes)}
    accuracy = [ERROR, GAP if measured(rows, GAP.key) else CONTROL_ERROR]
    figure, plots = panels(4, 2)
    colours = palette(len(groups))
    for panel, (y, x) in zip(plots, [(y, x) for y in accuracy for x in (SAMPLES, RANK)]):
        levels: dict[float, Any] = {}
        for number, (own, colour) in enumerate(zip(groups.values(), colours)):
            fits = [row for row in own if measured([row], y.key) and measured([row], x.key)]
            style = {"color": colour, "marker": _marker(number), "linestyle": "", "alpha": 0.8}
            _draw(panel, measured(fits, x.key), _floored(fits, y.key, y), style)
            if lqr := _floored(fits, y.lqr_key, y):
                levels[median(lqr)] = _GREY if median(lqr) in levels else colour
        for level, colour in levels.items():
            _draw_level(panel, level, colour)
        _scale(panel, y, _floored(rows, y.key, y) + _floored(rows, y.lqr_key, y))
        _scale_counts(panel, panel.xaxis, measured(rows, x.key))
        panel.set(xlabel=x.title, ylabel=y.title)
    entries = [
        _entry(name, color=colour, marker=_marker(number), linestyle="")
        for number, (name, colour) in enumerate(zip(groups, colours))
        if name
    ]
    _add_legend(figure, _thinned(entries) + _explanations(rows, accuracy))
    return figure


def split_axes(variant: Variant, x: str) -> tuple[list[str], list[str], list[str]]:
    """Of the other axes: the one in colours, the one in markers, and those that are pooled like seeds."""
    counts = {axis: len(values_of(variant.rows, axis)) for axis in variant.axes if axis != x}
    others = sorted(counts, key=lambda axis: -counts[axis])
    marked = [axis for axis in others[1:] if counts[axis] <= len(_MARKERS)][:1]
    return others[:1], marked, [axis for axis in others[1:] if axis not in marked]


def along(variant: Variant, x: str, colour: Any = _COLOURS[0]) -> Figure:
    """Each measure along one axis: the repeats' median and range, with LQR's dashed. A lone line has `colour`."""
    rows, (coloured, marked, _) = variant.rows, split_axes(variant, x)
    first = SCENARIO_COST if measured(rows, SCENARIO_COST.key) else ERROR
    measures = [first, GAP if measured(rows, GAP.key) else CONTROL_ERROR, SAMPLES, RANK]
    if min(measured(rows, STABILISED.key) + measured(rows, STABILISED.lqr_key), default=1) < 1:
        measures = [*measures[:2], STABILISED, *measures[2:], SECONDS]
    values = values_of(rows, x)
    places = dict(zip(values, values if are_numbers(values) else range(len(values))))
    by_colour, marks = _in_order(rows, coloured), [key for key, _ in _in_order(rows, marked)]
    colours = palette(len(by_colour)) if coloured else [colour]
    lines = [
        (own, {"color": shade, "marker": _marker(marks.index(mark))})
        for (_, same_colour), shade in zip(by_colour, colours)
        for mark, own in grouped(same_colour, marked).items()
    ]
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * min(_SHIFT, _ALL_SHIFTS / len(lines) / len(places))
    figure, plots = panels(len(measures), 2 if len(measures) == 4 else 3)
    for panel, y in zip(plots, measures):
        for (line, style), shift in zip(lines, shifts):
            repeats = [(places[value], own) for (value,), own in _in_order(line, [x]) if value in places]
            earlier = len(panel.lines)
            _draw_medians(panel, [(at, _floored(own, y.key, y)) for at, own in repeats], style)
            _draw_medians(panel, [(at, _floored(own, y.lqr_key, y)) for at, own in repeats], style | _LQR)
            for drawn in panel.lines[earlier:]:
                drawn.set_transform(drawn.get_transform() + ScaledTranslation(shift, 0, figure.dpi_scale_trans))
        _scale(panel, y, _floored(rows, y.key, y) + _floored(rows, y.lqr_key, y))
        _scale_axis(panel, places)
        panel.set(xlabel=_shortened(x), ylabel=y.title)
    entries = [_entry(_label(*coloured, *key), color=c) for (key, _), c in zip(by_colour, colours) if coloured]
    entries = _thinned(entries) + [
        _entry(_label(*marked, *mark), color=_GREY, marker=_marker(number), linestyle="")
        for number, mark in enumerate(marks * len(marked))
    ]
    _add_legend(figure, entries + _explanations(rows, measures))
    return figure


def _in_order(rows: Sequence[Row], axes: Sequence[str]) -> list[tuple[tuple[Any, ...], list[Row]]]:
    groups = list(grouped(rows, axes).items())
    return sorted(groups, key=lambda each: each[0]) if all(are_numbers(key) for key, _ in groups) else groups


def _floored(rows: Sequence[Row], key: str, measure: Measure) -> list[float]:
    return [max(value, _LEAST.get(measure.key, 0)) for value in measured(rows, key)]


def _draw(panel: Axes, xs: Sequence[float], ys: Sequence[float], style: dict[str, Any]) -> None:
    """Infinite values are marked on the upper edge."""
    at, values = np.array(xs, float), np.array(ys, float)
    lost = np.isinf(values)
    panel.plot(at, np.where(lost, np.nan, values), markersize=5, **style)
    if lost.any():
        panel.plot(at[lost], np.ones(lost.sum()), transform=panel.get_xaxis_transform(), **style | _INFINITE)


def _draw_medians(panel: Axes, repeats: Sequence[tuple[float, list[float]]], style: dict[str, Any]) -> None:
    """A place where every fit failed breaks the line."""
    if any(values for _, values in repeats):
        _draw(panel, [at for at, _ in repeats], [median(values or [math.nan]) for _, values in repeats], style)
    for at, values in repeats:
        if len(finite := [value for value in values if value < math.inf]) > 1:
            panel.plot([at, at], [min(finite), max(finite)], color=style["color"], alpha=0.4, marker="_")
        if 0 < len(finite) < len(values):
            _draw(panel, [at], [math.inf], style)


def _draw_level(panel: Axes, level: float, colour: Any) -> None:
    if level < math.inf:
        panel.axhline(level, color=colour, **_LQR)
    else:
        panel.plot([0, 1], [1, 1], transform=panel.transAxes, clip_on=False, color=colour, **_LQR)


def _scale(panel: Axes, measure: Measure, values: Sequence[float]) -> None:
    finite = [value for value in values if value < math.inf]
    if measure in (SAMPLES, RANK):
        _scale_counts(panel, panel.yaxis, finite)
    elif measure.key in _LEAST:
        low, high = min(finite, default=0.01) / 2, max(finite, default=1) * 2
        panel.set(yscale="log", ylim=(low, high))
        panel.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _power(value)))
        panel.yaxis.set_minor_formatter(NullFormatter())
    if measure.is_share:
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))


def _power(value: float) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    return "$" + rf"{digit}\times" * (digit != "1") + f"10^{{{int(exponent)}}}$"


def _scale_counts(panel: Axes, axis: Axis, counts: Sequence[float]) -> None:
    name = "x" if axis is panel.xaxis else "y"
    if counts and 0 < _WIDE * min(counts) <= max(counts):
        panel.set(**{f"{name}scale": "log"})
    else:
        panel.set(**{f"{name}lim": (0, 1.08 * max(counts, default=1) + 0.2)})
        axis.set_major_locator(MaxNLocator(6, integer=True))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))


def _scale_axis(panel: Axes, places: dict[Any, float]) -> None:
    at = list(places.values())
    positive = [each for each in at if each > 0]
    if not are_numbers(places):
        panel.set_xlim(-0.5, len(at) - 0.5)
    elif min(at) >= 0 and max(at) >= _WIDE * min(positive):
        panel.set_xscale("log") if min(at) > 0 else panel.set_xscale("symlog", linthresh=min(positive))
    panel.update_datalim([(min(at), 1), (max(at), 1)], updatey=False)
    spread = np.diff(panel.xaxis.get_transform().transform(np.array(at, float)).ravel())
    if not are_numbers(places) or spread.min() * _MOST_TICKS >= spread.sum():
        labels = [_shortened(shown(value), _LONGEST_LABEL // 2) for value in places]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(labels)) > _LONGEST_LABEL else {}
        panel.set_xticks(at, labels, **slant)
        panel.set_xticks([], minor=True)


def palette(count: int) -> list[Any]:
    return list(_COLOURS[:count] if count <= len(_COLOURS) else colormaps["viridis"](np.linspace(0, 0.9, count)))


def _marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def _label(axis: str, value: Any) -> str:
    return f"{axis} = {shown(value)}"


def _shortened(text: str, letters: int = _LONGEST_LABEL) -> str:
    return literal("\n".join(textwrap.wrap(text, letters, max_lines=3, placeholder="…")))


def _entry(label: str, **style: Any) -> Line2D:
    return Line2D([], [], label=_shortened(label), markersize=5, **style)


def _thinned(entries: list[Line2D]) -> list[Line2D]:
    """So many colours form a scale, of which some steps are named."""
    return [entries[round(at)] for at in np.linspace(0, len(entries) - 1, min(len(entries), _MOST_ENTRIES))]


def _explanations(rows: Sequence[Row], measures: Sequence[Measure]) -> list[Line2D]:
    entries = [_entry("LQR", color=_GREY, **_LQR)] * any(measured(rows, each.lqr_key) for each in measures)
    if math.inf in measured(rows, GAP.key) + measured(rows, GAP.lqr_key):
        entries.append(_entry("upper edge: infinite gap", color=_GREY, **_INFINITE))
    return entries


def _add_legend(figure: Figure, entries: Sequence[Line2D]) -> None:
    """Below the panels, in as many columns as fit. The figure grows by its height."""
    if not entries:
        return
    labels = [str(entry.get_label()).split("\n") for entry in entries]
    width, height = figure.get_size_inches()
    letters = _HANDLE_LETTERS + max(len(line) for label in labels for line in label)
    lines = math.ceil(len(entries) / max(1, int(width * _LETTERS_PER_INCH / letters)))
    figure.set_size_inches(width, height + _LINE_INCHES * lines * max(map(len, labels)))
    figure.legend(handles=entries, loc="outside lower center", ncols=math.ceil(len(entries) / lines), frameon=False)
