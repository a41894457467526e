"""Judge a controller beside LQR and its sampler, and say the result plainly."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttgc.arrays import Array, box_points
from ttgc.control.controller import Controller
from ttgc.errors import SampleError
from ttgc.sampling import Sampler
from ttgc.synthesis.assessment import (
    Trials,
    direct_feedback,
    hjb_residual,
    lqr_feedback,
    lqr_sampler,
    random_starts,
    run_trials,
)
from ttgc.synthesis.box import SynthesisOptions
from ttgc.threads import one_thread

_AS_GOOD = 1e-3  # LQR is as good if it costs at most this share more


@dataclass(frozen=True)
class Contender:
    """One feedback law on the common starts. Costs are infinite where it did not stabilise."""

    name: str
    costs: Array
    residual: float | None
    trials: Trials | None

    @property
    def stabilised(self) -> np.ndarray:
        return np.isfinite(self.costs)


def evaluate(controller: Controller, settings: Mapping[str, Any], count: int) -> list[Contender]:
    """The controller, LQR and the direct sampler, in that order."""
    problem = controller.problem
    sampler = SynthesisOptions.parse({key: settings.get(key) for key in ("sampler", "horizon")}).build_sampler(problem)
    starts, points = random_starts(problem, count), box_points(problem.lower, problem.upper, 100, 25)

    def contender(name: str, feedback: Any, gradients: Array | None) -> Contender:
        trials = run_trials(problem, feedback, starts)
        residual = None if gradients is None else hjb_residual(problem, points, gradients)
        return Contender(name, np.where(trials.stabilised, trials.costs, np.inf), residual, trials)

    with one_thread():
        own = contender("controller", controller, controller.gradient(points))
        lqr = contender("LQR", lqr_feedback(problem), lqr_sampler(problem)(points)[1])
        if sampler.settings["sampler"] == "pmp":  # a Pontryagin sample is the cost of its own closed loop
            return [own, lqr, Contender("Pontryagin, direct", _values(sampler, starts), None, None)]
        gradients = None
        with suppress(SampleError):
            gradients = sampler(points)[1]
        return [own, lqr, contender("SDRE, direct", direct_feedback(problem, sampler), gradients)]


def _values(sampler: Sampler, starts: Array) -> Array:
    values = np.full(len(starts), np.inf)
    for row, start in enumerate(starts):
        with suppress(SampleError):
            values[row] = sampler(start[None])[0][0]
    return values


def excess(contender: Contender, own: Contender) -> float | None:
    """How much more it costs than the controller, on the starts that both stabilise."""
    both = contender.stabilised & own.stabilised
    return float(contender.costs[both].sum() / own.costs[both].sum() - 1) if own.costs[both].sum() > 0 else None


def verdicts(contenders: list[Contender], summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Sentences, each with its tone: good, note or bad."""
    own, lqr, _ = contenders
    count, failed, lqr_failed = len(own.costs), int((~own.stabilised).sum()), int((~lqr.stabilised).sum())
    if failed:
        said = [("bad", f"The controller failed to stabilise {failed} of {count} random starts.")]
    else:
        said = [("good", f"The controller stabilised all {count} random starts.")]
    if summary and not summary.get("converged", True):
        said.append(("bad", f"The fit missed its tolerance. {summary.get('advice', '')}"))
    more = excess(lqr, own)
    if lqr_failed != failed:
        said.append(("good" if lqr_failed > failed else "bad", f"LQR failed on {lqr_failed} of them."))
    elif more is not None and more < -_AS_GOOD:
        said.append(("bad", f"LQR is better here: it costs {-more:.2%} less. Lower tol, or use --sampler pmp."))
    elif more is not None and more <= _AS_GOOD:
        said.append(("note", f"LQR is as good here: its cost is within {_AS_GOOD:.1%} of the controller's."))
    elif more is not None:
        said.append(("good", f"LQR costs {more:.2%} more."))
    return said
