"""Keys that a problem may have, and that a fit does not act on."""

from ttgc.errors import InputError
from ttgc.model.problem import Problem


def refuse_unbuilt(problem: Problem) -> None:
    lacking = {
        "[preview]": problem.signals.window,
        # -
        "delay, if it is longer than a sample": problem.dead_samples,
        # -
    }
    for key, is_stated in lacking.items():
        if is_stated:
            raise InputError(f"{key}: a fit does not act on this yet. Leave it out.")
