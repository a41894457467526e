"""Whether a new controller may take the place of `latest`."""

import math
from collections.abc import Mapping
from functools import partial
from operator import attrgetter
from typing import Any

from ttgc.control.controller import Controller
from ttgc.evaluation.assess import verdict_on, verdict_starts
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.verdict import GAP, default_size
from ttgc.evaluation.wording import percent
from ttgc.model.problem import Problem
from ttgc.simulation.conditions import Conditions
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.fitting.services import Services

_ACCURACY = 5e-4  # of a verdict's gap
_SCENARIO_ACCURACY = 0.01  # of the mean cost of a few dozen noisy scenarios, as a share


def failed_check(summary: Mapping[str, Any], min_stabilised: float) -> str | None:
    if not summary["converged"]:
        return str(summary["advice"])
    stabilised = summary["stabilised"] or 0.0
    return None if stabilised >= min_stabilised else f"It stabilised {stabilised:.0%} of the starts."


def shortfall(job: FitJob, new: Controller, incumbent: Controller, services: Services) -> str | None:
    """How the new controller is worse, if it is. Both run on the job's problem, from the same starts."""
    problem = job.problem
    if not _can_serve(incumbent.problem, problem):
        return None
    source = PathSource(problem, Purpose.VERDICT, services.cached_paths)
    starts = verdict_starts(problem, new, default_size(problem), None)
    judge = partial(verdict_on, source, starts=starts, gap=min(job.options.gap, GAP), conditions=Conditions.of(problem))
    ours, theirs = (judge(each, tick=lambda _: services.check()).summary() for each in (new, incumbent))
    return worse(ours, theirs, is_outdated=incumbent.problem.line_digest != problem.line_digest)


def worse(new: Mapping[str, Any], old: Mapping[str, Any], *, is_outdated: bool) -> str | None:
    """Of two verdicts' summaries. A controller of another problem that fails more often is not saved by its cost."""
    if new["unreachable"] == 1:
        return "It brings back none of the starts."
    ours, theirs = _successes(new), _successes(old)
    for deed, count in ours.items():
        if count < theirs[deed]:
            return f"{count} of its runs {deed}, and {theirs[deed]} of those of the one in place."
    if is_outdated and ours != theirs:
        return None
    gap, old_gap = (_figure(each, "gap_p90") for each in (new, old))
    if gap > old_gap + _ACCURACY:
        shown = percent(gap) if gap < math.inf else "infinite"
        return f"Its gap is {shown}, and that of the one in place {percent(old_gap)}."
    if "scenarios" in new:
        cost, old_cost = (_figure(each["scenarios"], "cost_mean") for each in (new, old))
        if cost > old_cost * (1 + _SCENARIO_ACCURACY):
            return f"Its scenarios cost {cost:.4g} on average, and those of the one in place {old_cost:.4g}."
    return None


def _figure(summary: Mapping[str, Any], key: str) -> float:
    return math.inf if summary[key] is None else float(summary[key])


def _successes(verdict: Mapping[str, Any]) -> dict[str, int]:
    """Counts, since a start may be reachable for one controller alone."""
    reachable = verdict["starts"] * (1 - verdict["unreachable"])
    counts = {"settle": round(reachable * verdict["settled"]), "keep the limits": round(reachable * verdict["kept"])}
    if scenarios := verdict.get("scenarios"):
        counts["come through the scenarios"] = scenarios["count"] - scenarios["failed"]
    return counts


def _can_serve(old: Problem, new: Problem) -> bool:
    """Whether a controller of the old problem can be called in the new one's loop, and keeps its bounds."""
    (lower, upper), (new_lower, new_upper) = old.control_bounds.T, new.control_bounds.T
    return _interface(old) == _interface(new) and bool((lower >= new_lower).all() and (upper <= new_upper).all())


_interface = attrgetter(
    "states", "controls", "varying", "sample_time", "delay",
    "sensors.names", "signals.told", "signals.previewed", "signals.ahead",
)  # fmt: skip
