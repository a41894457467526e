"""The values of the line's frame for the window and the predictor."""

from functools import cache, partial
from typing import Any

import numpy as np

from ttgc.control.estimator.model import SampleModel, accurate_steps
from ttgc.control.preview.features import Features
from ttgc.control.preview.predictor import predict
from ttgc.model.problem import Problem
from ttgc.model.remembering import remembered
from ttgc.runtime.frames import Scratch
from ttgc.symbolic.machine_code import Code


def preview_fields(problem: Problem, features: Features, target_size: int, samples_ahead: int) -> dict[str, Any]:
    """The safety filter looks so many samples ahead, and gets a target for each."""
    fields: dict[str, Any] = {"coming": Scratch(len(problem.varying))}
    signals = problem.signals
    if signals.window:
        columns = len(signals.previewed)
        fields |= {
            "window": signals.window,
            "columns": columns,
            "previewed": np.array(signals.previewed, float),
            "readable": np.array(signals.ahead, float),
            "table": Scratch((signals.window + 1) * columns),
            "moving": Scratch(1),
            "feature_rows": len(features.weights),
            "feature_columns": features.columns.astype(float),
            "feature_weights": features.weights.flatten(),
            "samples_ahead": samples_ahead,
            "targets": Scratch((samples_ahead + 1) * target_size),
        }
    return fields | _predictor_fields(problem) if problem.dead_samples else fields


@remembered
def _predictor_fields(problem: Problem) -> dict[str, Any]:
    models = cache(partial(SampleModel, problem))
    model = models(accurate_steps(problem, models))
    size = len(model.usual)
    return {
        "dead_samples": problem.dead_samples,
        "predictor": predict,
        "hidden": len(problem.signals.disturbances),
        "idle_controls": 2 - len(model.shares),
        "sample_model": Code(model.transition, (size, len(model.shares) * len(problem.controls))),
        "predicted": Scratch(size),
        "next_predicted": Scratch(size),
    }
