"""Figures, drawn without a display."""

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.simulation.simulate import Simulation
from ttgc_storage.tables import output_file

_FORMATS = (".png", ".svg", ".pdf")
MANY_STATES = 12  # more are drawn as a picture
LIMIT_STYLE: dict[str, Any] = {"color": "C3", "linewidth": 1}
_LIMITS_SHOWN = 0.5  # of the height of a panel, beyond its curves


def literal(text: object) -> str:
    """Users' text, which Matplotlib must not read as a formula or as a hidden label."""
    shown = str(text).replace("$", r"\$")
    return " " * shown.startswith("_") + shown


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(4.4 * columns, 3.3 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_below(figure: Figure) -> None:
    """One legend for all panels, from the first."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if 1 < len(labels) <= 24:
        columns = 3 if max(map(len, labels)) > 25 else 5
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def rendered(figure: Figure, suffix: str = ".png", dpi: int = 100) -> bytes:
    with warnings.catch_warnings(), io.BytesIO() as file:
        warnings.simplefilter("ignore")  # missing glyphs and empty logarithmic axes still give a usable figure
        figure.savefig(file, format=suffix[1:].lower(), dpi=dpi)
        return file.getvalue()


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the name of a plot must end in {', '.join(_FORMATS)}.")


def save_figure(path: Path, figure: Figure) -> None:
    with output_file(path) as file:
        file.write(rendered(figure, path.suffix))


def draw_curves(panel: Axes, times: Any, curves: Any, names: Sequence[str], title: str, *, held: bool = False) -> None:
    many = len(names) > MANY_STATES
    labels = [literal(name) for name in names]
    panel.plot(times, curves, linewidth=0.7 if many else 1.5, label=labels, drawstyle="steps-post" if held else None)
    panel.set(xlabel="time", title=title)
    if not many:
        panel.legend(frameon=False, ncols=1 + (len(names) > 6), fontsize="small" if len(names) > 6 else None)


def draw_limits(panel: Axes, times: Any, low: Any, high: Any) -> None:
    """The limits (K, n) of the panel's first n curves, each dotted in its colour. Far ones do not set the scale."""
    bottom, top = panel.get_ylim()
    reach = _LIMITS_SHOWN * (top - bottom)
    for line, *limits in zip(list(panel.lines), low.T, high.T):
        for limit in limits:
            if ((limit > bottom - reach) & (limit < top + reach)).any():
                panel.plot(times, limit, ":", color=line.get_color(), linewidth=1.2, drawstyle="steps-post")


def excess_curves(problem: Problem, states: Array, controls: Array, p: Array) -> dict[str, Array]:
    """Each constraint's value, scaled to 0 at the equilibrium and 1 at the limit. A range gives its nearer side."""
    names = problem.constraints.names if problem.constraints else ()
    excesses = problem.excesses(states, controls, p)
    return {name: 1 + excesses[:, np.array(names) == name].max(axis=1) for name in names}


def draw_limit_of_room(panel: Axes) -> None:
    panel.axhline(1, **LIMIT_STYLE)
    panel.set(ylabel="share of the room used")


def draw_picture(panel: Axes, times: Any, states: Any, title: str, swing: float | None = None) -> None:
    """The states over space and time, where space is their order."""
    swing, rows = swing or np.abs(states).max() or 1.0, np.arange(1, states.shape[1] + 1)
    shades = panel.pcolormesh(
        times,
        rows,
        states.T,
        cmap="RdBu_r",
        vmin=-swing,
        vmax=swing,
        shading="gouraud" if len(times) > 1 else "nearest",
        rasterized=True,
    )
    panel.figure.colorbar(shades)
    panel.set(xlabel="time", ylabel="number of the state", title=title)
    panel.grid(False)


def run_figure(problem: Problem, run: Simulation) -> Figure:
    """States, controls, the distance from the equilibrium, and any constraints and varying parameters.

    Limits are dotted, and an equilibrium that moves is dashed.
    """
    count = 3 + bool(problem.varying) + problem.is_constrained
    figure, (states, controls, distance, *more) = panels(count, 2 if count == 4 else 3)
    is_map = problem.loop.discrete
    rest = problem.rest_at(run.p)
    offsets = problem.offsets(run.states, rest.equilibrium)
    if problem.dimension > MANY_STATES:
        draw_picture(states, run.times, offsets, "States, less the equilibrium" if rest.equilibrium.any() else "States")
    else:
        draw_curves(states, run.times, run.states, problem.states, "States", held=is_map)
        numbers = problem.numbers_at(run.p)
        draw_limits(states, run.times, numbers.low, numbers.high)
        for line, target in zip(list(states.lines), rest.equilibrium.T if problem.varying else ()):
            states.plot(run.times, target, "--", color=line.get_color(), linewidth=0.8)
    # Between samples a run has each jump's time twice, so its plain curve is in steps already.
    draw_curves(controls, run.times, run.controls, problem.controls, "Controls", held=is_map)
    draw_limits(controls, run.times, rest.low, rest.high)
    distance.semilogy(run.times, np.maximum(np.abs(2 * offsets / (problem.upper - problem.lower)).max(axis=1), 1e-16))
    distance.set(xlabel="time", ylabel="half-widths of the domain", title="Distance from the equilibrium")
    if curves := excess_curves(problem, run.states, run.controls, run.p):
        draw_curves(
            more[0], run.times, np.column_stack(list(curves.values())), list(curves), "Constraints", held=is_map
        )
        draw_limit_of_room(more[0])
    if problem.varying:
        draw_curves(more[-1], run.times, run.p, problem.varying, "Parameters")
    return figure


def draw_spread(panel: Axes, series: Mapping[str, Mapping[Any, Sequence[float]]], *, log: bool | None = None) -> None:
    """For each series, the mean over its repeats at each x, in a band of one standard deviation.

    The band is cut to the range of the repeats, so that it stays positive on a logarithmic axis.
    """
    places = list(dict.fromkeys(x for points in series.values() for x in points))
    numeric = all(isinstance(x, int | float) for x in places)
    for name, points in series.items():
        xs = sorted(points) if numeric else list(points)
        at = xs if numeric else [places.index(x) for x in xs]
        mean, spread, low, high = (
            np.array([take(points[x]) for x in xs]) for take in (np.mean, np.std, np.min, np.max)
        )
        low, high = np.maximum(mean - spread, low), np.minimum(mean + spread, high)
        (line,) = panel.plot(at, mean, "o-" if numeric else "o", markersize=4, label=literal(name))
        panel.vlines(at, low, high, color=line.get_color(), alpha=0.5)
        if numeric:
            panel.fill_between(at, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    positive = [x for x in places if numeric and x > 0]
    if not numeric:
        panel.set_xticks(range(len(places)), [literal(x) for x in places])
    elif positive and min(places) >= 0 and max(positive) >= 50 * min(positive):
        panel.set_xscale("log") if min(places) > 0 else panel.set_xscale("symlog", linthresh=min(positive))
    elif len(places) <= 10:
        panel.set_xticks(places)
    values = [value for points in series.values() for repeats in points.values() for value in repeats]
    if values and (min(values) > 0 and max(values) > 20 * min(values) if log is None else log):
        panel.set_yscale("log", nonpositive="mask")
