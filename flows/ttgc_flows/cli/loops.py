"""The flags with which `assess` and `simulate` put a controller into a loop other than its own."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ttgc.errors import InputError, located
from ttgc_flows.cli import common as flag

if TYPE_CHECKING:
    from ttgc.model.plant_model import PlantModel
    from ttgc.model.problem import Problem
    from ttgc.simulation.timetable import Timetable

SampleTime = Annotated[
    float | None, Option(metavar="T", help="Hold the control for this long between samples. Default: the problem's.")
]
Delay = Annotated[
    float | None, Option(metavar="T", help="From a measurement until its control acts. Default: the problem's.")
]
Lag = Annotated[float | None, Option(metavar="T", help="The time constant of a first-order lag in each actuator.")]
Noise = Annotated[
    float | None, Option(metavar="SHARE", help="Seeded measurement noise, as a share of each state's half-width.")
]
Plant = Annotated[str | None, Option(metavar="PROBLEM", help="Run on this model, which has the same names.")]
Signals = Annotated[
    Path | None,
    Option(metavar="FILE", help="A time column, and a column for each parameter or disturbance that moves."),
]
Parameters = Annotated[
    list[str] | None,
    Option("--parameter", "-p", metavar="NAME=VALUE", help="Set a varying parameter, or one of --plant."),
]


def timetable_of(problem: Problem, file: Path, p: dict[str, float]) -> Timetable:
    """Signals without a column stay at their values in `p`, or at their defaults."""
    from ttgc.control.told import parameter_values
    from ttgc.reading.signal_files import read_signals
    from ttgc.simulation.timetable import Timetable

    columns = read_signals(file.expanduser(), problem)
    flag.check_given_once(p, columns, file)
    with located(file):
        return Timetable.of(problem, columns, parameter_values(problem, p))


def parameters_and_plant(
    problem: Problem, given: list[str] | None, source: str | None
) -> tuple[dict[str, float], PlantModel | None]:
    """The controller's varying parameters, and the other plant. A name that both know is set in both."""
    from ttgc.reading.names import with_declared_keys
    from ttgc.reading.plants import load_plant

    changes = with_declared_keys(flag.assignments(given, "-p"), problem.parameters)
    fixed = {name: value for name, value in changes.items() if name not in problem.varying}
    if source is None:
        try:
            return flag.varying_values(given, "-p", problem), None
        except InputError as error:
            way_out = " To change it in the plant alone, add --plant." * bool(fixed.keys() & problem.parameters.keys())
            raise InputError(f"{error}{way_out}") from None
    varying = flag.varying_values([f"{name}={changes[name]}" for name in changes if name not in fixed], "-p", problem)
    with located("--plant"):
        plant = load_plant(source, fixed)
        shared = {name: varying[name] for name in varying if name in plant.parameters and name not in plant.varying}
        return varying, load_plant(source, fixed | shared) if shared else plant
