"""An estimator as a fit designs it, saves it, and hands it to the line."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import accumulate
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ttgc.control.estimator.jumps import jump_rows, steady_filter
from ttgc.control.estimator.kalman import JUMP_ROWS, estimate
from ttgc.control.estimator.model import SampleModel
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.frames import Scratch
from ttgc.symbolic.machine_code import Code
from ttgc.symbolic.tape import Tape

_FIRST_PASSES = 5
_FIRST_DEVIATION = 3**-0.5  # of a uniform distribution, in half-widths
_EXACT_SENSOR = 1e-4  # the noise that stands for none, as a share of a measurement's spread
_TAPES = "transition", "tangent", "observation"


class Tuning(NamedTuple):
    """A drift is the standard deviation of a random walk's step in one sample, in half-widths."""

    drifts: tuple[float, ...]  # of the disturbances
    state_drift: float = 1e-4  # of each state: what the model may miss
    steps: int = 1  # of the model's integration, in a sample
    is_extended: bool = False  # the model's Jacobian follows the estimate, or else it is that at the equilibrium

    @staticmethod
    def usual(problem: Problem) -> Tuning:
        return Tuning((0.03,) * len(problem.signals.disturbances))


@dataclass(frozen=True, eq=False)
class Estimator:
    """The tapes and tables of `Kalman`, and how much further from each limit the filter stays behind it."""

    tuning: Tuning
    transition: Tape
    tangent: Tape
    observation: Tape
    noises: Array
    jumps: Array
    settling: int
    first_passes: int
    turning: Array
    back_offs: Array  # (c,) in rooms
    back_off_costs: Array  # (c,) the share that each adds to the scenarios' mean cost

    @staticmethod
    def of(model: SampleModel, tuning: Tuning) -> Estimator:
        problem, units = model.problem, model.half_widths
        F = model.F * units / units[:, None]
        H = model.H * units
        noises = np.where(problem.sensors.noise > 0, problem.sensors.noise, _EXACT_SENSOR * model.spreads)
        steady = steady_filter(F, H, np.full(len(units), _FIRST_DEVIATION), _drifts(problem, tuning), noises)
        none = np.zeros(len(problem.constraints.keys) if problem.constraints else 0)
        return Estimator(
            tuning=tuning,
            transition=model.transition,
            tangent=model.tangent if tuning.is_extended else model.frozen_tangent,
            observation=model.observation,
            noises=noises,
            jumps=jump_rows(F, H, steady, problem.dimension) * units,
            settling=steady.settling if model.has_linear_sensors and not tuning.is_extended else 0,
            first_passes=1 if model.has_linear_sensors else _FIRST_PASSES,
            turning=model.is_turning.astype(float),
            back_offs=none,
            back_off_costs=none,
        )

    def fields(self, problem: Problem, first: int) -> dict[str, Any]:
        """Its memory begins at the place `first` of the line's."""
        model = SampleModel(problem, self.tuning.steps)
        d, m, n, seen = problem.dimension, len(problem.controls), len(model.usual), len(self.noises)
        rows = n + JUMP_ROWS * min(seen, n - d)
        acting = m * len(model.shares)
        gaps = {"factor": n, "gains": rows * n, "sharpness": seen * n, "means": seen, "sent": seen}
        gaps |= {"held": m * model.sent_count, "rows": len(problem.varying), "calm": 1}
        places = {f"{name}_place": place for name, place in zip(gaps, accumulate(gaps.values()))}
        scratch = {"linearised": 2 * n, "moved_rows": rows * n, "observed": seen + seen * n}
        scratch |= {"correction": n, "effects": rows, "caution": 1}
        return {
            **places,
            **{name: Scratch(size) for name, size in scratch.items()},
            "has_estimator": True,
            "estimator": estimate,
            "estimator_place": first,
            "memory_size": first + places["calm_place"] + 1,
            "unknowns": n,
            "measurements": seen,
            "most_rows": rows,
            "sent_count": model.sent_count,
            "first_passes": self.first_passes,
            "settling": self.settling,
            "transition": Code(self.transition, (n, acting)),
            "tangent": Code(self.tangent, (2 * n, acting)),
            "observation": Code(self.observation, (n, 0)),
            "usual_unknowns": model.usual,
            "first_deviations": _FIRST_DEVIATION * model.half_widths,
            "drifts": _drifts(problem, self.tuning) * model.half_widths,
            "noises": np.array(self.noises, float),
            "periods": np.array(problem.sensors.turns, float),
            "turning": np.array(self.turning, float),
            "jumps": self.jumps.astype(float).flatten(),
            "hidden_ranges": problem.unknowns_box[:, d:].flatten(),
            "has_back_offs": bool(self.back_offs.any()),
            "back_offs": np.array(self.back_offs, float),
        }

    def summary(self, problem: Problem) -> dict[str, Any]:
        """As JSON. A limit with two sides has the larger back-off of the two, and the cost of both."""
        names = np.array(problem.constraints.names if problem.constraints else ())
        rows = {str(name): names == name for name in names[self.back_offs > 0]}
        return {
            "form": "extended" if self.tuning.is_extended else "frozen",
            "steps": self.tuning.steps,
            "drifts": dict(zip(problem.signals.disturbances, self.tuning.drifts)),
            "state_drift": self.tuning.state_drift,
            "back_offs": {
                name: {"share": float(self.back_offs[own].max()), "cost": float(self.back_off_costs[own].sum())}
                for name, own in rows.items()
            },
        }

    def to_record(self) -> dict[str, Any]:
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        tuning = self.tuning._asdict() | {"drifts": list(self.tuning.drifts)}
        return record | {"tuning": tuning} | {name: record[name].to_record() for name in _TAPES}

    @staticmethod
    def from_record(record: Mapping[str, Any], problem: Problem) -> Estimator:
        """Raises ValueError unless the kernels can run it, since they check no index."""
        tuning = Tuning(**{**record["tuning"], "drifts": tuple(record["tuning"]["drifts"])})
        model = SampleModel(problem, tuning.steps)
        d, n, q, seen = problem.dimension, len(model.usual), len(problem.varying), len(problem.sensors.names)
        acting = len(problem.controls) * len(model.shares)
        inputs = n + acting + q, 2 * n + acting + q, n + q
        tapes = {name: Tape.from_record(record[name], count) for name, count in zip(_TAPES, inputs)}
        estimator = Estimator(**{**record, "tuning": tuning, **tapes})
        limits = (len(problem.constraints.keys) if problem.constraints else 0,)
        shapes = {"transition": (n, 1), "tangent": (n, 1), "observation": (seen + seen * n, 1), "noises": (seen,)}
        shapes_too = {"jumps": (seen, JUMP_ROWS, n), "turning": (d,), "back_offs": limits, "back_off_costs": limits}
        is_sound = all(getattr(estimator, name).shape == shape for name, shape in {**shapes, **shapes_too}.items())
        if not (is_sound and len(tuning.drifts) == n - d and estimator.first_passes > 0):
            raise ValueError("the estimator does not match the problem")
        return estimator


def usual_estimator(problem: Problem) -> Estimator:
    """For a law whose own has not been tuned, such as that of each round of a fit."""
    if problem not in _usual:
        _usual[problem] = Estimator.of(SampleModel(problem, 1), Tuning.usual(problem))
    return _usual[problem]


_usual = WeakKeyDictionary[Problem, Estimator]()


def _drifts(problem: Problem, tuning: Tuning) -> Array:
    return np.asarray(np.r_[np.full(problem.dimension, tuning.state_drift), tuning.drifts])
