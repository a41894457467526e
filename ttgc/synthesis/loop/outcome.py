"""The result of a closed-loop fit, at any round."""

from ttgc.control.controller import Controller, controls_at, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.baselines import relative_error
from ttgc.fit.search import StopReason
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.state import FitState, Phase
from ttgc.synthesis.result import Synthesis


def lqr_control_error(problem: Problem, paths: Paths) -> float:
    """Relative to the optimal control, along solved paths."""
    return _control_error(Controller(LoopLaw.lqr(problem)), paths)


def _control_error(controller: Controller, paths: Paths) -> float:
    states, p = paths.nodes
    holding = controller.problem.rest_at(p).holding
    return relative_error(controls_at(controller, states, p) - holding, paths.controls.reshape(holding.shape) - holding)


def _with_held_windows(paths: Paths) -> Paths:
    """V and `controller(x, p)` hold the window, so only such paths show their errors."""
    is_held = (paths.signals == paths.signals[:, :1]).all(axis=(1, 2))
    return paths.take(is_held) if is_held.any() else paths


def outcome(state: FitState, gap: float) -> Synthesis:
    controller = state.best.controller
    problem = controller.problem
    paths = _with_held_windows(state.held_out.take(state.held_out.inside))
    widths = problem.upper - problem.lower
    gradients = law_of(controller).value_and_gradient(*paths.nodes)[1][:, : problem.dimension]
    gradient_error = relative_error(
        gradients * widths, paths.gradients[..., : problem.dimension].reshape(gradients.shape) * widths
    )
    control_error = _control_error(controller, paths)
    count = len(state.asked) + state.stored
    return Synthesis(
        samples=count,
        error=max(gradient_error, control_error),
        stop_reason=state.reason if state.phase == Phase.DONE else StopReason.INTERRUPTED,
        gradient_weight=0.0,
        history=state.rounds,
        controller=controller,
        gradient_error=gradient_error,
        control_error=control_error,
        lqr_control_error=lqr_control_error(problem, paths),
        paths=count,
        unsolved=state.unsolved,
        gap=gap,
        verdict=state.verdict,
    )
