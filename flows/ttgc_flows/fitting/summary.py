"""The summary of a fit: as JSON, and for people."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from ttgc.control.controller import Controller, law_of
from ttgc.evaluation.baselines import lqr_feedback, random_starts
from ttgc.evaluation.verdict import Verdict
from ttgc.evaluation.wording import percent, sentence, verdict_facts
from ttgc.synthesis.box.trials import trial_cost
from ttgc.synthesis.result import Synthesis

CHECK_STARTS = 8


class Outcome(TypedDict):
    """The keys that come from the fit itself. docs/reference.md explains them."""

    converged: bool
    stop_reason: str
    advice: str
    samples: int
    paths: int
    unsolved: int
    error: float
    gradient_error: float
    control_error: float
    lqr_control_error: float
    gradient_weight: float
    ranks: list[int]
    nodes: list[int]
    history: list[dict[str, Any]]
    target_moved_by: list[str]


class Check(TypedDict):
    """The shares are None until the fit has had its verdict."""

    stabilised: float | None
    cost: float | None
    lqr_stabilised: float | None
    lqr_cost: float | None


class Summary(Outcome, Check):
    """The verdict's keys join these, unless it was skipped."""

    problem: str
    parameters: dict[str, Any]
    settings: dict[str, Any]
    identity: str
    sampler: str
    tol: float
    gap: float
    solved: int
    cached: int
    seconds: float
    version: str
    controller: NotRequired[str]
    store: NotRequired[str]
    passed: NotRequired[bool]
    max_sample_time: NotRequired[float | None]  # of a fit in continuous time that has had its verdict


def outcome_of(result: Synthesis) -> Outcome:
    law = law_of(result.controller)
    lists = {"ranks": list(law.ranks), "nodes": law.nodes, "history": [asdict(step) for step in result.history]}
    lists["target_moved_by"] = result.controller.problem.moving_limits
    return cast(
        "Outcome", {name: lists[name] if name in lists else getattr(result, name) for name in Outcome.__annotations__}
    )


def box_check(controller: Controller) -> Check:
    """The share of a few random starts that is stabilised, and their mean cost if all are. Likewise for LQR."""
    problem, figures = controller.problem, list[Any]()
    for feedback in (controller, lqr_feedback(problem)):
        costs = np.array([trial_cost(problem, feedback, start) for start in random_starts(problem, CHECK_STARTS)])
        figures += [float(np.isfinite(costs).mean()), float(costs.mean()) if np.isfinite(costs).all() else None]
    return Check(stabilised=figures[0], cost=figures[1], lqr_stabilised=figures[2], lqr_cost=figures[3])


def check_of(verdict: Verdict | None) -> Check:
    """The same figures for a closed-loop fit, from the reachable starts of its verdict."""
    if verdict is None:
        return Check(stabilised=None, cost=None, lqr_stabilised=None, lqr_cost=None)
    own, lqr = (costs[verdict.reachable] for costs in (verdict.costs, verdict.lqr_costs))
    return Check(
        stabilised=verdict.settled,
        cost=float(own.mean()) if verdict.settled == 1 else None,
        lqr_stabilised=verdict.lqr_settled,
        lqr_cost=float(lqr.mean()) if verdict.lqr_settled == 1 else None,
    )


def target_facts(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    limits = " and ".join(summary.get("target_moved_by", ()))
    return [("target", f"moved by {limits}, to the best steady state inside the limits")] if limits else []


def facts(summary: Mapping[str, Any], *, table: bool = True) -> list[tuple[str, str]]:
    """Also for the summaries that earlier releases saved. The verdict's `table` needs a font of fixed width."""
    counts = f"{summary['samples']:,} ({summary['solved']:,} solved, {summary['cached']:,} from the store)"
    lines = [("result", f"{summary['stop_reason']}. {summary['advice']}"), *target_facts(summary)]
    if "settled" in summary:
        lines += verdict_facts(summary) if table else [("verdict", sentence(summary))]
    if longest := summary.get("max_sample_time"):
        advice = "For a longer one, fit with --sample-time T, and --delay T if there is one."
        lines.append(("sample time", f"up to about {longest:g}, with no delay. {advice}"))
    elif "max_sample_time" in summary:
        lines.append(("sample time", "none was found that keeps this verdict. Fit for yours with --sample-time T."))
    if summary.get("sampler") == "paths":
        unsolved = f"; from {summary['unsolved']:,} starts none was found" * bool(summary["unsolved"])
        cores = len(summary["ranks"]) - 1
        size = f"{cores} cores of rank {max(summary['ranks'])}, the inner ones with {max(summary['nodes'])} splines"
        lines += [("optimal paths", counts + unsolved), ("size", size)]
        if 0 < summary["gradient_error"] < np.inf:
            off = f"{percent(summary['gradient_error'])} off on held-out paths, which does not affect the control"
            lines.append(("gradient of V", f"{off}. For an accurate one, use ttgc sample --sampler paths."))
    else:
        lines += [
            ("gradient error", f"{summary['gradient_error']:.1e} (tolerance {summary['tol']:g})"),
            ("control error", f"{summary['control_error']:.1e} (LQR: {summary['lqr_control_error']:.1e})"),
            ("samples", counts + f" by {summary['sampler']}" if "sampler" in summary else counts),
            ("size", f"rank {max(summary['ranks'])}, up to {max(summary['nodes'])} nodes"),
        ]
        if "settled" not in summary or summary["stabilised"] < 1:
            own, lqr = (round(summary[key] * CHECK_STARTS) for key in ("stabilised", "lqr_stabilised"))
            warning = " The controller FAILED to stabilise the others." * (own < CHECK_STARTS)
            lines.append(("closed loop", f"{own} of {CHECK_STARTS} random starts stabilised (LQR: {lqr}).{warning}"))
    return [*lines, ("time", f"{summary['seconds']:.1f} s")]
