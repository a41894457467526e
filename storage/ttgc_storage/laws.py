"""Control laws as records: nested dicts of arrays and JSON values."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from ttgc.control.box_law import Law, Origin
from ttgc.control.loop_law import LoopLaw
from ttgc.control.region import Region
from ttgc.model.problem import Problem
from ttgc.tt.basis import Basis
from ttgc.tt.gain import GainTrain
from ttgc.tt.train import TensorTrain

BOX_VERSION, LOOP_VERSION = 1, 2  # a box fit keeps the format that every release reads


def record_of(law: Law | LoopLaw) -> tuple[int, dict[str, Any]]:
    """The format version, and the record."""
    if isinstance(law, LoopLaw):
        parts = {"control": law.control, "root": law.root, "region": law.region}
        return LOOP_VERSION, {"problem": law.problem.to_record()} | {
            key: {field.name: getattr(part, field.name) for field in fields(part)}  # type: ignore[arg-type]
            for key, part in parts.items()
        }
    return BOX_VERSION, {
        "problem": law.problem.to_record(),
        "train": _train_record(law.train),
        "inner": law.inner and _train_record(law.inner),
        "order": np.asarray(law.order, dtype=np.int64),
        "on_lqr": bool(law.on_lqr),
        "origin": law.origin,
        "radius": law.radius,
    }


def law_from(record: Mapping[str, Any]) -> Law | LoopLaw:
    problem = Problem.from_record(record["problem"])
    if "control" in record:
        return LoopLaw(problem, GainTrain(**record["control"]), GainTrain(**record["root"]), Region(**record["region"]))
    order, train, inner = record["order"], _train(record["train"]), record["inner"] and _train(record["inner"])
    if sorted(order) != list(range(problem.dimension)) or len(train.cores) != problem.dimension:
        raise ValueError("the train does not match the problem")
    return Law(problem, train, order, record["on_lqr"], Origin(record["origin"]), record["radius"], inner)


def _train_record(train: TensorTrain) -> dict[str, Any]:
    return {
        "bases": [[basis.lower, basis.upper, basis.size, basis.kind] for basis in train.bases],
        "ranks": list(train.ranks),
        "cores": np.concatenate([core.ravel() for core in train.cores]),
    }


def _train(record: Mapping[str, Any]) -> TensorTrain:
    bases, ranks = [Basis(*each) for each in record["bases"]], record["ranks"]
    shapes = [(left, basis.size, right) for left, basis, right in zip(ranks, bases, ranks[1:])]
    pieces = np.split(record["cores"], np.cumsum(np.prod(shapes, axis=1))[:-1])
    return TensorTrain(bases, [piece.reshape(shape) for piece, shape in zip(pieces, shapes)])
