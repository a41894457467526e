"""Through a dead time of whole samples: run the model under the controls that have been sent and have not yet acted."""

from __future__ import annotations

from ttgc.control.layout import copy, is_finite
from ttgc.control.preview.window import Window, drop_rows, parameters_after
from ttgc.runtime.frames import Given, Numbers, Routine, invoke, tail


class Predictor(Window):
    dead_samples: int
    hidden: int  # the disturbances, which end p
    idle_controls: int  # 1 if the delay has no part of a sample, so that the oldest control has finished acting
    sample_model: Routine  # ([x | disturbances], the controls that act in a sample, p) -> the next [x | disturbances]
    predicted: Numbers
    next_predicted: Numbers


def predict(line: Predictor, under_way: Given, x: Given, p: Numbers) -> int:
    """`under_way` has the last dead_samples + 1 controls, the oldest first.

    `predicted`, p and the table become those of the sample in which the next control begins to act. Where the model
    diverges, the prediction stops short.
    """
    copy(line.states, x, line.predicted)
    copy(line.hidden, tail(p, line.varying - line.hidden), tail(line.predicted, line.states))
    for k in range(line.dead_samples):
        parameters_after(line, k, p)
        controls = tail(under_way, (k + line.idle_controls) * line.controls)
        invoke(line.sample_model, line.predicted, controls, p, line.next_predicted)
        is_sound = True
        for i in range(line.states):
            is_sound &= is_finite(line.next_predicted[i])
        if not is_sound:
            break
        copy(line.states, line.next_predicted, line.predicted)
    if line.window:
        drop_rows(line, line.dead_samples)
        parameters_after(line, 0, p)
    return 0
