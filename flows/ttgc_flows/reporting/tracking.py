"""Figures of runs under signals: each reference with the state that follows it, and each estimate with its truth."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ttgc.evaluation.scenario_verdict import ScenarioVerdict
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.simulation.scenarios import ScenarioRuns
from ttgc.simulation.simulate import Simulation, estimates_in
from ttgc_flows.reporting.plots import draw_limit_of_room, excess_curves, literal, panels

_MOST_STATES = 12
_MOST_OTHERS = 6  # of each of controls, signals and constraints
_STYLES: dict[str, dict[str, Any]] = {
    "controller": {"color": "C0", "linewidth": 1.5, "zorder": 3},
    "LQR": {"color": "C1", "linewidth": 1.0},
    "estimate": {"color": "C2", "linewidth": 0.9, "drawstyle": "steps-post", "zorder": 2.5},
    "reference or signal": {
        "color": "black",
        "linewidth": 1.0,
        "linestyle": "--",
        "drawstyle": "steps-post",
        "zorder": 4,
    },
    "limit": {"color": "C3", "linewidth": 1.2, "linestyle": ":", "drawstyle": "steps-post"},
}


class Curves(NamedTuple):
    times: Array
    states: Array
    controls: Array
    p: Array
    estimates: Mapping[str, Array]

    @staticmethod
    def of(run: Simulation) -> "Curves":
        return Curves(run.times, run.states, run.controls, run.p, run.estimates)


def scenario_figure(verdict: ScenarioVerdict, number: int) -> Figure:
    """The controls are the commands, before any delay."""
    problem, scenarios = verdict.problem, verdict.scenarios

    def curves(runs: ScenarioRuns) -> Curves:
        estimates = estimates_in(problem, runs.memories[number]) if runs.memories.size else {}
        times = np.arange(scenarios.samples, dtype=float) * problem.loop.sample_time
        return Curves(
            times, runs.states[number, :-1], runs.controls[number], scenarios.at_samples()[number, :-1], estimates
        )

    return tracking_figure(problem, curves(verdict.own.runs), curves(verdict.lqr.runs))


def tracking_figure(problem: Problem, own: Curves, lqr: Curves | None) -> Figure:
    """A panel for each state, signal, control and constraint. A state's reference is its equilibrium at each time."""
    rest = problem.rest_at(own.p)
    numbers = problem.numbers_at(own.p)
    travel = np.ptp(rest.equilibrium, axis=0) / (problem.upper - problem.lower)
    states = np.sort(np.argsort(-travel, kind="stable")[:_MOST_STATES])
    signals = [
        place
        for place, name in enumerate(problem.varying)
        if name in problem.signals.disturbances or not np.isclose(rest.equilibrium, own.p[:, [place]]).all(axis=0).any()
    ][:_MOST_OTHERS]
    controls = range(min(len(problem.controls), _MOST_OTHERS))
    rooms = [excess_curves(problem, run.states, run.controls, run.p) if run else {} for run in (own, lqr)]
    constraints = [name for name in rooms[0] if name not in problem.states][:_MOST_OTHERS]
    count = len(states) + len(signals) + len(controls) + len(constraints)
    figure, axes = panels(count, 2 if count == 4 else 3)
    figure.set_figheight(0.75 * figure.get_figheight() + 0.4)
    remaining = iter(axes)

    def draw(title: str, curves: Mapping[str, Any], limits: tuple[Array, ...] = (), *, held: bool = False) -> Axes:
        panel = next(remaining)
        panel.set(title=literal(title), xlabel="time")
        for label, values in curves.items():
            if values is not None:
                style: dict[str, Any] = {"drawstyle": "steps-post" if held or problem.loop.discrete else None}
                panel.plot(
                    lqr.times if lqr and label == "LQR" else own.times, values, label=label, **style | _STYLES[label]
                )
        _scale(panel, own.times, limits)
        return panel

    for i in states:
        name = problem.states[i]
        curves = {"controller": own.states[:, i], "LQR": lqr and lqr.states[:, i], "estimate": own.estimates.get(name)}
        draw(name, curves | {"reference or signal": rest.equilibrium[:, i]}, (numbers.low[:, i], numbers.high[:, i]))
    for place in signals:
        name = problem.varying[place]
        kind = "not told" if name in problem.signals.disturbances else "told"
        draw(f"{name} ({kind})", {"reference or signal": own.p[:, place], "estimate": own.estimates.get(name)})
    for j in controls:
        curves = {"controller": own.controls[:, j], "LQR": lqr and lqr.controls[:, j]}
        draw(f"{problem.controls[j]} (control)", curves, (rest.low[:, j], rest.high[:, j]), held=True)
    for name in constraints:
        draw_limit_of_room(draw(f"{name} (constraint)", {"controller": rooms[0][name], "LQR": rooms[1].get(name)}))
    lines = {str(line.get_label()): line for panel in axes for line in panel.lines if line.get_label() in _STYLES}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines), frameon=False)
    return figure


def _scale(panel: Axes, times: Array, limits: tuple[Array, ...]) -> None:
    """An LQR that runs away does not set the scale, and neither do far limits."""
    values = np.concatenate([np.ravel(line.get_ydata()) for line in panel.lines if line.get_label() != "LQR"])
    low, high = (float(take(values[np.isfinite(values)], initial=values[0])) for take in (np.min, np.max))
    reach = (high - low) or 1.0
    for limit in limits:
        if ((limit > low - reach / 2) & (limit < high + reach / 2)).any():
            panel.plot(times, limit, label="limit", **_STYLES["limit"])
    bottom, top = panel.get_ylim()
    panel.set_ylim(max(bottom, low - reach), min(top, high + reach))
