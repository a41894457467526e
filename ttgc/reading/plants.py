"""Read the plant that a controller is tried on."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import located
from ttgc.model import fields
from ttgc.model.equilibrium import probes_between
from ttgc.model.loop import loop_of
from ttgc.model.mass import with_mass
from ttgc.model.plant_model import PlantModel
from ttgc.model.statement import Statement
from ttgc.reading.loading import load_problem, split_source
from ttgc.reading.problem_file import ProblemFile, check_keys
from ttgc.reading.text import read_toml
from ttgc.symbolic.tape import Tape
from ttgc.work.sampling import describe_point


def load_plant(source: str, parameters: Mapping[str, Any]) -> PlantModel:
    """Of a TOML file only the dynamics count, so a parameter may push the plant off its stated equilibrium."""
    path = split_source(source)[0]
    if path.suffix.lower() != ".toml":
        return PlantModel.of(load_problem(source, parameters))
    with located(source):
        tables = read_toml(path)
    with located(source, ", "):
        check_keys(tables)
        file = ProblemFile(tables, parameters)
        loop = loop_of(file.time("sample_time"), None, "next" in tables)
        varying = tuple(file.varying)
        sizes = len(file.states), len(file.controls)
        statement = Statement(sizes, [file.states, file.controls], file.parameters, varying)
        rates = ca.vec(statement.expression(file.dynamics(), 2))
        if loop.discrete:
            rates -= statement.x
        elif "mass" in tables:
            lower, upper = fields.box_of(file.numbers("domain", file.constants), file.states)
            defaults = [file.parameters[name] for name in varying]
            probes = probes_between(np.r_[lower, defaults], np.r_[upper, defaults])
            describe = partial(describe_point, names=file.states + varying)
            rates = with_mass(rates, file.mass(), statement, file.states, probes, describe)
        dynamics = Tape.record(ca.vertcat(statement.x, statement.u, statement.p), rates)
    name = str(tables.get("name", path.stem))
    return PlantModel(name, file.states, file.controls, varying, file.parameters, dynamics, loop)
