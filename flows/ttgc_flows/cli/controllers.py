"""Commands that run a saved controller: control and simulate."""

import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ttgc.errors import InputError, located
from ttgc_flows.cli import common as flag
from ttgc_flows.cli import loops
from ttgc_flows.cli.options import output_option
from ttgc_flows.orchestration.waiting import telling

_log = logging.getLogger("ttgc")


def control(run: flag.Run, points: flag.Points, parameters: flag.Varying = None) -> None:
    """Print the controls for the given states as CSV. Named columns give the last control and varying parameters."""
    import numpy as np

    from ttgc.control.told import parameter_values
    from ttgc.reading.last_controls import read_loop_states
    from ttgc_storage.controllers import load_controller
    from ttgc_storage.tables import write_csv

    controller = load_controller(run)
    problem, given = controller.problem, flag.varying_values(parameters, "-p", controller.problem)
    with telling(f"Reading {points}"):
        states, last, columns = read_loop_states(points, problem)
    flag.check_given_once(given, columns, points)
    values = dict(zip(problem.varying, parameter_values(problem, given))) | columns
    p = np.column_stack([np.broadcast_to(value, len(states)) for value in values.values()]) if values else None
    controls = controller(states, p, last=last)
    if outside := int((~controller.contains(states, p)).sum()):
        where = "the fitted box" + " or the parameters' ranges" * bool(values)
        _log.warning("%d of %d states are outside %s; their controls are extrapolated.", outside, len(states), where)
    write_csv(sys.stdout, problem.controls, (row.tolist() for row in controls))


def simulate(
    run: flag.Run,
    x0: Annotated[
        str | None,
        Option(
            metavar="X,X,...", help="The start, such as 1,0 or omega=0,theta=pi/4. With --signals: the equilibrium."
        ),
    ] = None,
    t_final: Annotated[float | None, Option(help="Default: 10, or the length of --signals.")] = None,
    signals: loops.Signals = None,
    parameters: loops.Parameters = None,
    step: Annotated[
        list[str] | None, Option(metavar="T:NAME=VALUE", help="Change a varying parameter at time T.")
    ] = None,
    sample_time: loops.SampleTime = None,
    delay: loops.Delay = None,
    lag: loops.Lag = None,
    noise: loops.Noise = None,
    plant: loops.Plant = None,
    plot: Annotated[Path | None, output_option(metavar="FILE", help="Draw the run, as PNG, SVG or PDF.")] = None,
    csv: Annotated[Path | None, output_option(metavar="FILE", help="Write times, states and controls.")] = None,
    as_json: flag.Json = False,
) -> None:
    """Simulate the controller in its own loop, or in another. The exit status is 1 if it diverges."""
    import numpy as np

    import ttgc
    from ttgc.evaluation.runs import PASSED
    from ttgc.evaluation.scenario_verdict import baseline_of
    from ttgc.reading.expressions import evaluate
    from ttgc.reading.matrices import parse_state
    from ttgc.simulation.conditions import Conditions
    from ttgc.simulation.driving import has_line
    from ttgc_flows.judging.simulating import simulation_facts, simulation_summary
    from ttgc_storage.controllers import load_controller
    from ttgc_storage.tables import save_csv, unused_name

    controller = load_controller(run)
    problem, steps = controller.problem, dict[float, dict[str, float]]()
    p, other = loops.parameters_and_plant(problem, parameters, plant)
    loop: dict[str, Any] = {"sample_time": sample_time, "delay": delay, "lag": lag, "noise": noise, "plant": other}
    conditions = Conditions.of(problem, **loop)
    for time, colon, change in (each.partition(":") for each in step or ()):
        if not colon:
            raise InputError(f"--step {time}: expected T:NAME=VALUE, such as 5:{(*problem.varying, 'target')[0]}=1.")
        with located("--step"):
            moment = evaluate(time, {})
        steps.setdefault(moment, {}).update(flag.varying_values([change], "--step", problem))
    numbers = {name: value for name, value in problem.parameters.items() if isinstance(value, int | float)}
    timetable = loops.timetable_of(problem, signals, p) if signals else None
    if x0 is not None:
        with located("--x0"):
            start = parse_state(x0, problem.states, numbers | p)
    elif timetable:
        start = problem.rest_at(timetable.values[:1]).equilibrium[0].tolist()
    else:
        raise typer.BadParameter("give the start, such as --x0 1,0, or a file of --signals.", param_hint="--x0")
    if t_final is None:
        t_final = timetable.duration(problem) if timetable else 10.0
    loop |= {"x0": start, "t_final": t_final, "p": p, "steps": steps, "signals": timetable}
    with telling("Simulating"):
        result = ttgc.simulate(problem, controller, **loop)
        lqr = ttgc.simulate(problem, baseline_of(controller), **loop) if signals or has_line(problem) else None
    if plot:
        from ttgc_flows.reporting.plots import check_figure_path, run_figure, save_figure
        from ttgc_flows.reporting.tracking import Curves, tracking_figure

        check_figure_path(plot)
        figure = tracking_figure(problem, Curves.of(result), Curves.of(lqr)) if lqr else run_figure(problem, result)
        save_figure(plot, figure)
    if csv:
        names = [*problem.states, *problem.controls, *problem.varying]
        names += [unused_name(f"estimated_{name}", names) for name in result.estimates]
        rows = np.column_stack([result.times, result.states, result.controls, result.p, *result.estimates.values()])
        save_csv(csv, [unused_name("t", names), *names], rows.tolist())
    if result.left_box:
        where = "the fitted box" + " or the parameters' ranges" * bool(problem.varying)
        _log.warning("The run left %s, where the controller extrapolates.", where)
    summary = simulation_summary(conditions, result, lqr)
    for name, excess in summary.get("constraints", {}).items():
        if excess is None or excess > PASSED:
            _log.warning("The run passed the limit of %s.", name)
    facts = [("signals", timetable.resampling(problem))] if timetable else []
    flag.show(summary, as_json, facts + simulation_facts(conditions, result, summary))
    raise typer.Exit(int(result.diverged))
