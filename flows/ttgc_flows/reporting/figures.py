"""The figures of a report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ttgc.control.controller import Controller, law_of
from ttgc.evaluation.verdict import Verdict
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc_flows.reporting.evidence import NAMES, Evidence, Run
from ttgc_flows.reporting.plots import (
    LIMIT_STYLE,
    MANY_STATES,
    draw_limit_of_room,
    draw_picture,
    excess_curves,
    literal,
    panels,
)

_GAPS = 1e-4, 10  # the ends of the colour scale
_STYLES: dict[str, Any] = dict(
    zip(
        NAMES,
        [
            {"color": "C0", "linewidth": 2},
            {"color": "C1", "linestyle": ":"},
            {"color": "black", "linestyle": "--", "linewidth": 1},
        ],
    )
)
_SHOWN_STATES, _SHOWN_CONTROLS, _GRID = 4, 2, 121
_SHOWN_CONSTRAINTS = 3
_PERCENT = FuncFormatter(lambda value, _: f"{100 * value:g}%")


class Plane(NamedTuple):
    """The states equilibrium + (coordinates - origin) axes, for two coordinates or one."""

    axes: Array
    origin: Array
    labels: list[str]
    note: str

    @staticmethod
    def telling(controller: Controller, verdict: Verdict) -> Plane:
        """The two states in which LQR's gap changes most, or the two main shapes of the user's own starts."""
        problem, d = controller.problem, controller.problem.dimension
        z = problem.offsets(verdict.paths.starts[:, :d])
        if law_of(controller).region.trials is not None and d > MANY_STATES and len(z) > 1:
            shapes = np.linalg.svd(z, full_matrices=False)[2][:2]
            return Plane(shapes, np.zeros(2), ["first shape", "second shape"], "the two main shapes of the starts")
        ranks = np.argsort(np.argsort(verdict.lqr_gaps)) - (len(verdict.lqr_gaps) - 1) / 2
        relative = (z / (problem.upper - problem.lower))[verdict.reachable]
        chosen = np.sort(
            np.argsort(-np.abs(ranks @ relative) - 2 * np.abs(ranks @ np.abs(relative)), kind="stable")[:2]
        )
        note = "the two states that matter most to LQR's gap" * (d > 2)
        return Plane(np.eye(d)[chosen], problem.equilibrium[chosen], [literal(problem.states[i]) for i in chosen], note)

    def coordinates(self, problem: Problem, states: Array) -> Array:
        return np.asarray(self.origin + problem.offsets(states) @ self.axes.T)


def worst_start(evidence: Evidence) -> list[Figure]:
    """One small figure per curve, so that a narrow page can stack them."""
    problem, runs = evidence.verdict.problem, {name: each[0] for name, each in evidence.runs.items() if each}
    if not runs:
        return []
    if not runs["optimum"].settled:
        del runs["optimum"]
    own, best = runs["controller"], runs.get("optimum", runs["controller"])
    end = (
        1.2 * max([run.settling_time(problem) for run in (own, best) if run.settled] or [own.times[-1]])
        or problem.time_constant
    )
    figures = []
    p = own.p[None]
    if problem.dimension > MANY_STATES:
        for name, run in runs.items():
            figure, (panel,) = panels(1)
            early = slice(np.searchsorted(run.times, end) + 1)
            draw_picture(panel, run.times[early], run.states[early], f"States: {name}", np.abs(best.states).max())
            figures.append(figure)
    else:
        numbers = problem.numbers_at(p)
        limits = np.vstack([numbers.low, numbers.high])
        # Those with limits come first, and then those that move most.
        order = np.lexsort(
            [-np.ptp(best.states, axis=0) / (problem.upper - problem.lower), np.isinf(limits).all(axis=0)]
        )
        for i in np.sort(order[:_SHOWN_STATES]):
            curves = {name: run.states[:, i] for name, run in runs.items()}
            figures.append(_compared(runs, curves, problem.states[i], end, limits[:, i], held=problem.loop.discrete))
    rest = problem.rest_at(p)
    for j, control in enumerate(problem.controls[:_SHOWN_CONTROLS]):
        curves = {name: run.controls[:, j] for name, run in runs.items()}
        limits = np.r_[rest.low[:, j], rest.high[:, j]]
        figures.append(_compared(runs, curves, control, end, limits, held=bool(problem.sample_time)))
    used = {
        name: excess_curves(problem, run.states, run.controls, p.repeat(len(run.times), axis=0))
        for name, run in runs.items()
    }
    written = [name for name in used["controller"] if name not in problem.states or problem.dimension > MANY_STATES]
    for constraint in sorted(written, key=lambda name: -used["controller"][name].max())[:_SHOWN_CONSTRAINTS]:
        curves = {name: each[constraint] for name, each in used.items()}
        figures.append(_compared(runs, curves, constraint, end, np.ones(1), held=problem.loop.discrete))
        draw_limit_of_room(figures[-1].axes[0])
    return figures


def _compared(
    runs: Mapping[str, Run], curves: Mapping[str, Array], title: str, end: float, limits: Array, *, held: bool
) -> Figure:
    """One quantity of each run. The optimum is known at too few samples to be drawn in steps."""
    figure, (panel,) = panels(1)
    for name, run in runs.items():
        steps = "steps-post" if held and name != "optimum" else None
        panel.plot(run.times, curves[name], label=name, drawstyle=steps, **_STYLES[name])
    for number, limit in enumerate(limits[np.isfinite(limits)]):
        panel.axhline(limit, label=None if number else "limit", **LIMIT_STYLE)
    scaling = [name for name in ("controller", "optimum") if name in runs and runs[name].settled] or ["controller"]
    seen = np.concatenate([curves[name][runs[name].times <= end] for name in scaling])
    room = 0.4 * np.ptp(seen) or 1.0  # a run that diverges must not flatten the others
    panel.set(xlabel="time", title=literal(title), xlim=(0, end), ylim=(seen.min() - room, seen.max() + room))
    panel.legend(frameon=False, fontsize="small")
    return figure


def start_maps(verdict: Verdict, plane: Plane) -> list[Figure]:
    problem, figures = verdict.problem, []
    at = plane.coordinates(problem, verdict.paths.starts[:, : problem.dimension])
    at = np.column_stack([at, np.zeros(len(at))])[:, :2]
    for name, gaps, costs in zip(NAMES, (verdict.gaps, verdict.lqr_gaps), (verdict.costs, verdict.lqr_costs)):
        figure, (panel,) = panels(1)
        reached, lost = at[verdict.reachable], np.isinf(gaps)
        (x, y), shades = reached[~lost].T, np.clip(gaps[~lost], *_GAPS)
        dots = panel.scatter(x, y, c=shades, s=14, norm=LogNorm(*_GAPS), cmap="viridis")
        settled = np.isfinite(costs[verdict.reachable])
        marked = [
            (reached[~settled], "x", "red", "not stabilised"),
            (reached[lost & settled], "^", "darkorange", "passes a limit"),
            (at[~verdict.reachable], "+", "grey", "unreachable"),
        ]
        for points, marker, colour, label in marked:
            if len(points):
                panel.scatter(points[:, 0], points[:, 1], s=22, marker=marker, color=colour, label=label)
        if lost.any() or verdict.unreachable:
            figure.legend(
                frameon=False,
                loc="outside lower center",
                ncols=3,
                fontsize="small",
                columnspacing=0.8,
                handletextpad=0.1,
            )
        figure.colorbar(dots, label="cost above optimal", format=_PERCENT)
        panel.set(
            title=name,
            **dict(zip(("xlabel", "ylabel"), plane.labels)),
            **{"yticks": []} if len(plane.labels) == 1 else {},
        )
        figures.append(figure)
    return figures


def control_pictures(controller: Controller, verdict: Verdict, plane: Plane) -> list[Figure]:
    problem, figures = controller.problem, []
    corners = (
        verdict.paths.starts[:, : problem.dimension]
        if plane.axes.max(axis=1).min() < 1
        else np.array([problem.lower, problem.upper])
    )
    reach = plane.origin + (corners - problem.equilibrium) @ plane.axes.T
    grid = np.meshgrid(*np.linspace(reach.min(axis=0), reach.max(axis=0), _GRID).T)
    states = problem.equilibrium + (np.column_stack([each.ravel() for each in grid]) - plane.origin) @ plane.axes
    controls = controller(states, last=problem.holding)
    for name, control, holding in list(zip(problem.controls, controls.T, problem.holding))[: 2 * _SHOWN_CONTROLS]:
        figure, (panel,) = panels(1)
        if len(grid) == 1:
            panel.plot(grid[0], control)
        else:
            swing = np.abs(control - holding).max() or 1.0
            shades = panel.pcolormesh(
                *grid, control.reshape(_GRID, _GRID), cmap="RdBu_r", vmin=holding - swing, vmax=holding + swing
            )
            figure.colorbar(shades)
            panel.grid(False)
        panel.set(title=literal(name), **dict(zip(("xlabel", "ylabel"), plane.labels)))
        figures.append(figure)
    return figures


def history(steps: Sequence[Mapping[str, Any]], target: float, *, is_loop: bool) -> list[Figure]:
    """A single step is left to the table."""
    if len(steps) < 2:
        return []
    figure, (panel,) = panels(1)
    panel.semilogy(
        range(1, len(steps) + 1),
        np.clip([step["error"] for step in steps], 1e-5 if is_loop else 1e-17, 1e3),
        "o-",
        markersize=4,
    )
    panel.axhline(target, color="grey", linestyle="--", label="target")
    panel.set(
        xlabel="round" if is_loop else "phase",
        title="Cost above optimal, 90th percentile" if is_loop else "Held-out error",
    )
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    if is_loop:
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.yaxis.set_major_formatter(_PERCENT)
        panel.yaxis.set_minor_formatter(NullFormatter())
    panel.legend(frameon=False)
    return [figure]
