"""What `simulate` says of a run: as JSON, and for people."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ttgc.evaluation.runs import PASSED
from ttgc.evaluation.wording import approach, percent
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.driving import has_line
from ttgc.simulation.simulate import Simulation
from ttgc.work.sampling import describe_point


def simulation_summary(conditions: Conditions, run: Simulation, lqr: Simulation | None = None) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "cost": None if run.diverged else run.cost,
        "final_state": run.states[-1].tolist(),
        "left_box": run.left_box,
        "diverged": run.diverged,
    }
    if lqr:
        summary["lqr_cost"] = _finite(lqr.cost)
    if run.excesses:
        worst = max(run.excesses.values())
        summary["kept"] = worst <= PASSED
        summary["excess_max"] = _finite(worst)
        summary["constraints"] = {name: _finite(excess) for name, excess in run.excesses.items()}
    if not conditions.are_own:
        summary["loop"] = conditions.summary()
    if conditions.leave_offset:
        summary["offset"] = None if run.diverged else _offset(conditions, run)
    return summary


def _finite(number: float) -> float | None:
    return number if np.isfinite(number) else None


def _offset(conditions: Conditions, run: Simulation) -> float:
    """In half-widths: at the end, or under noise the root mean square over the second half since the last step."""
    problem = conditions.problem
    stepped = run.times[(run.p != run.p[-1]).any(axis=1)].max(initial=0.0)
    rows = run.times >= (stepped + run.times[-1]) / 2 if conditions.loop.noise else slice(-1, None)
    offsets = problem.offsets(run.states[rows], problem.rest_at(run.p[rows]).equilibrium)
    return float((np.sqrt(np.mean(offsets**2, axis=0)) / ((problem.upper - problem.lower) / 2)).max())


def simulation_facts(conditions: Conditions, run: Simulation, summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    problem = conditions.problem
    facts = [("loop", str(conditions))] * bool(problem.sample_time or not conditions.are_own)
    facts += [
        ("cost", f"none: the run DIVERGED at t = {run.times[-1]:.4g}" if run.diverged else f"{run.cost:.8g}"),
        ("final state", describe_point(run.states[-1], problem.states)),
    ]
    if "lqr_cost" in summary:
        cost = "none: it diverged" if summary["lqr_cost"] is None else f"{summary['lqr_cost']:.8g}"
        facts.insert(-1, ("LQR's cost", cost + ", with the same preview and estimator" * has_line(problem)))
    if summary.get("offset") is not None:
        facts.append(("remaining offset", f"{percent(summary['offset'])} of a half-width of the domain"))
    for name, excess in run.excesses.items():
        kept = "kept; closest approach" if excess <= PASSED else "PASSED;"
        facts.append((f"limit of {name}", f"{kept} {approach(excess)}"))
    return facts
