"""What a fit of either kind returns."""

from __future__ import annotations

from dataclasses import dataclass

from ttgc.control.controller import Controller
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.baselines import relative_error
from ttgc.evaluation.verdict import Verdict, percent
from ttgc.fit.search import Outcome, StopReason
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.rounds import LoopFit

_UNPROVEN = 0.1  # with more of its starts lacking a path, a verdict cannot be met


@dataclass(frozen=True, kw_only=True)
class Synthesis(Outcome):
    """The errors are those of the finished controller, on held-out points. `error` is the larger of the two.

    In a closed-loop fit the points lie on held-out paths, and `samples` counts paths. `gap` is set if the verdict
    decided whether the fit converged.
    """

    controller: Controller
    gradient_error: float
    control_error: float
    lqr_control_error: float
    paths: int = 0
    unsolved: int = 0
    gap: float | None = None
    verdict: Verdict | None = None

    @property
    def advice(self) -> str:
        if self.gap is None:
            return super().advice
        if self.converged:
            return f"The closed-loop cost is within {percent(self.gap)} of the optimal one."
        if self.verdict and self.verdict.unproven.sum() > _UNPROVEN * len(self.verdict.unproven):
            return (
                "Too few optimal paths were found. They need smooth equations: write a limit on a control as [bounds], "
                "and a jump with tanh."
            )
        worst = self.verdict.describe_worst(self.gap) if self.verdict else []
        return super().advice + f" The worst starts: {'; '.join(worst)}." * bool(worst)


def lqr_control_error(problem: Problem, paths: Paths) -> float:
    """Relative to the optimal control, along solved paths."""
    return _control_error(Controller(LoopLaw.lqr(problem)), paths)


def _control_error(controller: Controller, paths: Paths) -> float:
    holding = controller.problem.rest_at(paths.points[1]).holding
    return relative_error(controller(*paths.points) - holding, paths.controls.reshape(holding.shape) - holding)


def of_loop_fit(fit: LoopFit, controller: Controller, reason: StopReason, gap: float) -> Synthesis:
    paths, widths = fit.held_out.take(fit.held_out.solved), fit.problem.upper - fit.problem.lower
    control_error, gradients = _control_error(controller, paths), controller.gradient(*paths.points)
    gradient_error = relative_error(gradients * widths, paths.gradients.reshape(gradients.shape) * widths)
    return Synthesis(
        samples=fit.teacher.asked,
        error=max(gradient_error, control_error),
        stop_reason=reason,
        gradient_weight=0.0,
        history=tuple(fit.rounds),
        controller=controller,
        gradient_error=gradient_error,
        control_error=control_error,
        lqr_control_error=lqr_control_error(fit.problem, paths),
        paths=fit.teacher.asked,
        unsolved=fit.unsolved,
        gap=gap,
    )
