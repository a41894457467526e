"""The report's table of margins, the controller's beside LQR's."""

from collections.abc import Callable

import numpy as np

from ttgc.control.controller import Controller
from ttgc.evaluation.margins import NOISE, Margin, Margins, margins_of
from ttgc.evaluation.verdict import Verdict
from ttgc.evaluation.wording import Table, percent

_ACTUATORS = 6  # with a row each


def margin_table(controller: Controller, verdict: Verdict) -> Table:
    """Without headings. It is empty if no run of either succeeds in the problem's own loop."""
    problem = verdict.problem
    both = [margins_of(verdict, feedback, _ACTUATORS) for feedback in (controller, None)]
    if not any(both):
        return []

    def row(name: str, cell: Callable[..., str], *arguments: int) -> list[str]:
        return [name, *(cell(margins, *arguments) if margins else "–" for margins in both)]

    noise = f"Under {NOISE:.0%} noise"
    return [
        row("Scenarios tried" if verdict.scenarios else "Starts tried", lambda margins: str(margins.starts)),
        row("Further delay", lambda margins: _time(margins.delay)),
        *(
            [row("Further delay, if limits may be passed", lambda margins: _time(margins.stable_delay))]
            if problem.is_constrained
            else []
        ),
        *([] if problem.loop.discrete else [row("Actuator lag", lambda margins: _time(margins.lag))]),
        *(row(f"Gain of {name}", _gains, j) for j, name in enumerate(problem.controls[:_ACTUATORS])),
        row(f"{noise}: runs that fail", lambda margins: f"{margins.noisy_failures} of {margins.noisy_starts}"),
        row(f"{noise}: cost above optimal, median", lambda margins: _share(margins.noisy_gap)),
        row(f"{noise}: remaining offset, median", lambda margins: _share(margins.noisy_offset)),
    ]


def _time(margin: Margin) -> str:
    if margin.beyond is None:
        return f"{margin.value:g} or more"
    return f"{margin.value:g}" if margin.value else f"under {margin.beyond:g}"


def _gains(margins: Margins, actuator: int) -> str:
    least, most = margins.gains[actuator]
    return f"{least.value:g}{' or less' * (least.beyond is None)} to {most.value:g}{' or more' * (most.beyond is None)}"


def _share(share: float) -> str:
    return percent(share) if np.isfinite(share) else "–"
