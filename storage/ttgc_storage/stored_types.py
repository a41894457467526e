"""The types that a checkpoint may hold, and how their fields have changed from each version to the next.

A type's name here never changes, so its class may move or be renamed. To change its fields, add to `_UPGRADES`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ttgc.control.filter.safety import SafetyFilter
from ttgc.control.version_3.safety import BrakingFilter
from ttgc.evaluation.verdict import Failures, Verdict
from ttgc.fit.search import StopReason
from ttgc.kernels.integration import Runs
from ttgc.samplers.paths.records import Layout, Paths
from ttgc.symbolic.tape import Tape
from ttgc.synthesis.loop.data import DataSet, Units
from ttgc.synthesis.loop.filter_design import first_filter
from ttgc.synthesis.loop.scores import Trial
from ttgc.synthesis.loop.state import FitState, Order, Phase, Round
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.tt.gain import GainTrain

VERSION = 2
TYPES: dict[str, type[Any]] = {
    "BrakingFilter": BrakingFilter,
    "DataSet": DataSet,
    "Failures": Failures,
    "FitState": FitState,
    "GainTrain": GainTrain,
    "Layout": Layout,
    "Order": Order,
    "Paths": Paths,
    "Phase": Phase,
    "Round": Round,
    "Runs": Runs,
    "SafetyFilter": SafetyFilter,
    "StopReason": StopReason,
    "Tape": Tape,
    "Trainer": Trainer,
    "Trial": Trial,
    "Units": Units,
    "Verdict": Verdict,
}
Fields = dict[str, Any]


def _state_from_1(fields: Fields) -> None:
    fields["counterexamples"] = fields.pop("suspects")
    del fields["is_far"]
    if fields.pop("is_reviewing"):
        if fields["phase"] in (Phase.FIRST_ROUND, Phase.ROUND):
            fields["phase"] = Phase.STORED_ROUND
        else:  # the batch with which a missed verdict went on
            fields.update(batch=max(fields["stored"] // 64, 4), idle=0)


def _trial_from_1(fields: Fields) -> None:
    """It did not say how a run failed. Where there are limits to pass, the worse is assumed."""
    has_limits = fields["controller"].problem.has_margin
    fields["passed"] = np.isinf(fields["costs"]) & has_limits
    fields["screened"] = Failures(fields["screened"] * has_limits, fields["screened"])


def _trainer_from_1(fields: Fields) -> None:
    """Its further rounds get today's filter."""
    if braking := fields["safety"]:
        fields["safety"] = first_filter(fields["problem"], braking.held_steps)


_RENAMED_IN_1 = {"SafetyFilter": "BrakingFilter"}
# For each version, what turns a type's fields into those of the next, in place. Their values are already today's.
_UPGRADES: dict[int, dict[str, Callable[[Fields], None]]] = {
    1: {"FitState": _state_from_1, "Trainer": _trainer_from_1, "Trial": _trial_from_1},
}


def name_of(kind: type) -> str:
    for name, stored in TYPES.items():
        if stored is kind:
            return name
    raise TypeError(f"a {kind.__name__} cannot be saved")


def restored(name: str, contents: Any, version: int) -> Any:
    """A record from its fields, or the member of an enumeration from its value."""
    own = name
    if version == 1:  # which put the module first
        own = name.rpartition(".")[2]
        own = _RENAMED_IN_1.get(own, own)
    if own not in TYPES:
        raise ValueError(f"{name} is no part of a fit")
    if not isinstance(contents, dict):
        return TYPES[own](contents)
    for step in range(version, VERSION):
        if upgrade := _UPGRADES[step].get(own):
            upgrade(contents)
    return TYPES[own](**contents)
