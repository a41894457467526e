"""A plant's dynamics alone. It need not rest where its file says, nor have a controller of its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ttgc.model.loop import Loop
from ttgc.model.problem import Problem
from ttgc.symbolic.tape import Tape


@dataclass(frozen=True, eq=False)
class PlantModel:
    name: str
    states: tuple[str, ...]
    controls: tuple[str, ...]
    varying: tuple[str, ...]
    parameters: Mapping[str, Any]
    dynamics: Tape  # [x | u | p] -> f; for a map, the next state less x
    loop: Loop

    @staticmethod
    def of(problem: Problem) -> PlantModel:
        dynamics = problem.family.dynamics if problem.family else problem.dynamics_tape
        return PlantModel(
            problem.name, problem.states, problem.controls, problem.varying, problem.parameters, dynamics, problem.loop
        )
