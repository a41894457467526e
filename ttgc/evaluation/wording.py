"""A verdict for people. Everything is read from its summary, which an earlier release may have saved."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

CONFIDENCE = 0.99
Table = list[list[str]]  # the first row holds the headings

_SIDES = ("", "lqr_")  # the prefixes of a summary's keys
_QUANTILES = {"median": "gap_median", "mean": "gap_mean", "90th percentile": "gap_p90", "worst": "gap_max"}
_AT_LIMIT = 1e-9  # an excess up to this is rounding
_LEAST = 1e-6  # nothing is computed so accurately that less would tell anything
_FAR = 10  # the digits of a larger one tell nothing


def percent(gap: float) -> str:
    """Two digits, rounded up, so that 'within' stays true."""
    if gap < _LEAST:
        return f"<{100 * _LEAST:g}%"
    shown = 100 * gap
    unit = 10.0 ** (np.floor(np.log10(shown)) - 1)
    return f"{np.ceil(shown / unit - 1e-9) * unit:,.10g}%"


def least_share(good: int, count: int) -> float:
    """The share of all starts that is good at least, with `CONFIDENCE`: Clopper and Pearson's one-sided bound."""
    return float(betaincinv(good, count - good + 1, 1 - CONFIDENCE)) if good else 0.0


def least_percent(good: int, count: int) -> str:
    return f"{math.floor(1000 * least_share(good, count)) / 10:g}%"


def approach(excess: float | None) -> str:
    """A constraint's largest excess, as a share of its room. None is that of a run that diverged."""
    if excess is None or not np.isfinite(excess):
        return "diverged"
    if excess > _FAR:
        return "far OVER"
    if excess > _AT_LIMIT:
        return f"{percent(excess)} OVER"
    left = math.floor(-1000 * excess + 1e-9) / 10
    return f"{left:g}% inside" if left > 0 else "at the limit"


def reachable_starts(summary: Mapping[str, Any]) -> int:
    return int(summary["starts"] - round(summary["unreachable"] * summary["starts"]))


def main_table(summary: Mapping[str, Any]) -> Table:
    count = reachable_starts(summary)

    def counts(key: str) -> list[str]:
        return [f"{round(summary[side + key] * count):,} of {count:,}" for side in _SIDES]

    def share(key: str, missing: str) -> str:
        return missing if summary.get(key) is None else percent(summary[key])

    rows = [["", "controller", "LQR"], ["starts stabilised", *counts("settled")]]
    if "constraints" in summary:
        rows.append(["constraints kept", *counts("kept")])
    for name, key in _QUANTILES.items():
        if key not in summary:
            continue
        gaps = [share(side + key, "failed" if side + key in summary else "not recorded") for side in _SIDES]
        rows.append([f"cost above optimal, {name}", *gaps])
    if "offset_max" in summary:
        for name, key in (("median", "offset_median"), ("worst", "offset_max")):
            rows.append([f"remaining offset, {name}", *(share(side + key, "none settles") for side in _SIDES)])
    return rows


def constraint_table(summary: Mapping[str, Any]) -> Table:
    """Empty without constraints."""
    count = reachable_starts(summary)
    rows = [
        [
            name,
            f"{figures['kept']:,} of {count:,}",
            f"at least {least_percent(figures['kept'], count)}",
            approach(figures["excess_max"]),
            f"{figures['lqr_kept']:,} of {count:,}",
            approach(figures["lqr_excess_max"]),
        ]
        for name, figures in summary.get("constraints", {}).items()
    ]
    headings = ["constraint", "kept", f"{CONFIDENCE:.0%} confidence", "closest approach", "LQR kept", "LQR closest"]
    return [headings, *rows] if rows else []


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """Sentences on the starts that the tables leave out or cannot vouch for."""
    count = reachable_starts(summary)
    within = " within the constraints' margin" * ("constraints" in summary)
    if not count:
        return [f"No control was found that brings the state back{within} from any of {summary['starts']:,} starts."]
    said = []
    if unreachable := summary["starts"] - count:
        said.append(f"{unreachable:,} more starts are unreachable: no control was found that brings them back{within}.")
    if doubtful := summary.get("without_path"):
        said.append(f"From {doubtful:,} starts no optimal path was found, so their gaps may be larger.")
    if beaten := summary.get("beaten"):
        said.append(
            f"From {beaten:,} starts a run showed a clearly better way than the path solver had found. The solver "
            "misses optima of this problem, so other gaps may be larger too."
        )
    if searched := summary.get("searched"):
        improved = summary["improved"]
        said.append(f"A wider search from {searched:,} starts found a cheaper kind of path from {improved or 'none'}.")
    return said


def scenario_table(summary: Mapping[str, Any]) -> Table:
    """Empty without scenarios."""
    if not (figures := summary.get("scenarios")):
        return []
    count = figures["count"]

    def cost(key: str, missing: str) -> str:
        return missing if figures[key] is None else f"{figures[key]:.5g}"

    def row(name: str, cell: Callable[[str], str], foresight: str = "") -> list[str]:
        return [name, *map(cell, _SIDES), foresight]

    def offset(side: str) -> str:
        return "diverged" if figures[f"{side}offset_max"] is None else percent(figures[f"{side}offset_max"])

    rows = [
        [f"{count:,} scenario{'s' * (count > 1)} of length {figures['duration']:g}", "controller", "LQR", "foresight"],
        row("mean cost", lambda side: cost(f"{side}cost_mean", "diverged"), cost("optimal_cost_mean", "no path")),
        row("remaining offset, worst", offset),
    ]
    if figures["constraints"]:
        rows.append(row("limits kept", lambda side: f"{figures[side + 'kept']:,} of {count:,}"))
    if figures["diverged"] or figures["lqr_diverged"]:
        rows.append(row("diverged", lambda side: f"{figures[side + 'diverged']:,} of {count:,}"))
    for name, each in figures["constraints"].items():
        rows.append([f"closest to {name}", *(approach(each[f"{side}excess_max"]) for side in _SIDES), ""])
    return rows


def scenario_remarks(summary: Mapping[str, Any]) -> list[str]:
    if not (figures := summary.get("scenarios")):
        return []
    said = ["LQR has the same preview and estimator. Foresight is the path that knows everything in advance."]
    if figures["unkeepable"]:
        said.append(f"In {figures['unkeepable']:,} that pass a limit, no path was found that keeps the limits.")
    if 0 < figures["without_path"] < figures["count"]:
        said.append(f"The means leave out {figures['without_path']:,} without a path.")
    return said + (_estimator_remarks(figures["estimator"]) if "estimator" in figures else [])


def _estimator_remarks(estimator: Mapping[str, Any]) -> list[str]:
    kind = "an extended Kalman filter" if estimator["form"] == "extended" else "a Kalman filter with a frozen Jacobian"
    drifts = [*estimator["drifts"].items(), ("the states", estimator["state_drift"])]
    listed = ", ".join(f"{name} {drift:g}" for name, drift in drifts)
    said = [f"The estimator is {kind}. Drifts, in half-widths a sample: {listed}."]
    for name, each in estimator["back_offs"].items():
        price = f"adds {percent(each['cost'])} to the mean cost" if each["cost"] > 0 else "costs nothing"
        said.append(f"Behind it, the limit on {name} is backed off by {each['share']:.0%} of its room, which {price}.")
    return said


def scenario_lines(summary: Mapping[str, Any]) -> list[str]:
    return aligned(scenario_table(summary)) + scenario_remarks(summary)


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in table]


def verdict_lines(summary: Mapping[str, Any]) -> list[str]:
    scenarios = ["", *scenario_lines(summary)] * bool(summary.get("scenarios"))
    if not reachable_starts(summary):
        return remarks(summary) + scenarios
    constraints = aligned(constraint_table(summary))
    return aligned(main_table(summary)) + (["", *constraints] if constraints else []) + remarks(summary) + scenarios


def verdict_facts(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The same lines for a command's output, which has a name before each."""
    return [("" if number else "verdict", line) for number, line in enumerate(verdict_lines(summary))]


def sentence(summary: Mapping[str, Any]) -> str:
    """The verdict where there is no room for a table. Its subject is left to the caller."""
    count = reachable_starts(summary)
    if not count:
        return remarks(summary)[0]

    def of(key: str) -> str:
        return f"{round(summary[key] * count):,}"

    text = f"stabilises {of('settled')} of {count:,} {'reachable ' * (count < summary['starts'])}starts"
    lqr = f"LQR stabilises {of('lqr_settled')}"
    if "constraints" in summary:
        text += f", and keeps the constraints from {of('kept')}"
        lqr += f", and keeps the constraints from {of('lqr_kept')}"
    if summary["gap_p90"] is not None:
        text += f". At the 90th percentile its cost is {percent(summary['gap_p90'])} above the optimal cost"
    if scenarios := summary.get("scenarios"):
        count = scenarios["count"]
        text += f". The whole loop holds in {count - scenarios['failed']:,} of {count:,} scenarios"
    return f"{text}. {lqr}."
