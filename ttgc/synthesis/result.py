"""What a fit of either kind returns."""

from __future__ import annotations

from dataclasses import dataclass

from ttgc.control.controller import Controller
from ttgc.evaluation.verdict import Verdict
from ttgc.evaluation.wording import percent
from ttgc.fit.search import Outcome, StopReason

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
        message = self.verdict.scenarios.message if self.verdict and self.verdict.scenarios else ""
        return message if self.stop_reason == StopReason.SCENARIOS else f"{self._advice_on_gap} {message}".strip()

    @property
    def _advice_on_gap(self) -> str:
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
