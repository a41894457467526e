"""Try a problem before fitting it."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ttgc.errors import InputError, SampleError
from ttgc.evaluation.baselines import direct_feedback, lqr_sampler, relative_error
from ttgc.evaluation.optima import Optima
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.runs import quantile, time_allowed
from ttgc.evaluation.starts import Starts, Use, share_inside
from ttgc.evaluation.verdict import Verdict, default_size, judge, stepping_for
from ttgc.evaluation.weak_values import unstabilisable_values
from ttgc.evaluation.wording import percent
from ttgc.kernels.integration import Runs, Stepping
from ttgc.model.equilibrium import probes_between
from ttgc.model.lqr import hidden_states
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.threads import one_thread
from ttgc.samplers.paths.records import Paths
from ttgc.samplers.sdre.sampler import SDRESampler
from ttgc.samplers.wrapped import warm_up
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.runs import run_from
from ttgc.synthesis.kind import Choice, Kind
from ttgc.synthesis.loop.outcome import lqr_control_error
from ttgc.synthesis.loop.plan import check_size
from ttgc.synthesis.synthesize import Synthesiser
from ttgc.work.sampling import Sampler, Samples, describe_point
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.fitting.summary import target_facts
from ttgc_flows.orchestration.waiting import telling
from ttgc_flows.solving.watched import sample_within, timed_out

_TRIALS, _SECONDS, _TIMEOUT = 40, 5.0, 60.0
_PATH_SECONDS, _PATH_PARTS = 20.0, 10
_MOST_STATES = 300  # beyond this a single optimal path takes too long for a check
_LQR_KEYS = ("starts", "unreachable", "without_path", "lqr_settled", "lqr_kept")


class _OutOfTime(Exception):
    pass


def check_problem(job: FitJob) -> dict[str, Any]:
    """Loading the problem has shown that it rests at its equilibrium and can be stabilised there."""
    problem, done = job.problem, [0]
    with telling(lambda: f"Trying samples of {problem.dimension:,} states: {done[0]} done"), one_thread():
        is_small = problem.dimension <= _MOST_STATES or job.sampler.settings["sampler"] == "paths"  # type: ignore[attr-defined]
        trial = _try_paths(job, done) if is_small else None
        choice = Synthesiser(problem, job.options, job.starts).choice if trial else Choice(Kind.BOX)
        if trial and choice.kind == Kind.LOOP:
            check_size(problem)
            result = _of_paths(*trial)
        else:
            result = _try_points(problem, job.sampler, done)
            if trial and isinstance(job.sampler, SDRESampler) and not result["failures"]:
                result["failures"] = _try_sdre_loop(job.sampler, trial[0])
        weak = [dict(zip(problem.varying, p.tolist())) for p in unstabilisable_values(problem)]
    unsolved = _mostly_unsolved(trial[0]) if trial else []
    result["failures"] = [*map(_cannot_be_stabilised, weak), *result["failures"], *unsolved]
    result |= _of_lqr(trial[0]) if trial else {}
    result |= {"sample_time": problem.sample_time, "delay": problem.delay, "constrained": problem.is_constrained}
    if problem.is_constrained and job.starts is None:
        result["share_inside"] = share_inside(problem)
    return result | {
        "problem": problem.name,
        "choice": choice.reason if choice.kind == Kind.LOOP else None,
        "unstabilisable_at": weak,
        "target_moved_by": problem.moving_limits,
        "sound": not result["failures"],
        "detectable": not hidden_states(
            problem.linearisation[0].T, problem.weights[: problem.dimension, : problem.dimension]
        ).size,
        "time_constant": problem.time_constant,
        "equilibrium": dict(
            zip(problem.states + problem.controls, [*problem.equilibrium.tolist(), *problem.holding.tolist()])
        ),
    }


def _in_words(values: dict[str, float]) -> str:
    return ", ".join(f"{name}={value:.10g}" for name, value in values.items())


def _cannot_be_stabilised(values: dict[str, float]) -> str:
    return (
        f"The plant cannot be stabilised at {_in_words(values)}. There the controls do not reach, or Q does not weigh, "
        "a mode that does not decay. Keep the ranges in [varying] to one side of it, and fit each side apart."
    )


def _most_failed(verdict: Verdict) -> bool:
    return bool(2 * verdict.paths.inside.sum() < verdict.starts)


def _mostly_unsolved(verdict: Verdict) -> list[str]:
    """LQR's runs may settle where the solver fails, but then nothing is known of the optimum."""
    if not _most_failed(verdict):
        return []
    kept = " that keeps the constraints with their margin" * verdict.problem.is_constrained
    return [
        f"From only {verdict.paths.inside.sum()} of {verdict.starts} starts was an optimal path found{kept}, too few "
        "to fit or to judge LQR by. Shrink [domain], loosen the limits, or smooth any steps and kinks in the model."
    ]


def _of_lqr(verdict: Verdict) -> dict[str, Any]:
    """Without a path, LQR would be compared with itself. So such a start's gap counts as unbounded."""
    gaps = np.where(verdict.unproven | _most_failed(verdict), np.inf, verdict.lqr_gaps)
    quantiles = {"lqr_gap_median": quantile(gaps, 0.5), "lqr_gap_p90": quantile(gaps, 0.9)}
    figures = {key: getattr(verdict, key) for key in _LQR_KEYS}
    return figures | {key: gap if np.isfinite(gap) else None for key, gap in quantiles.items()}


def _try_paths(job: FitJob, done: list[int]) -> tuple[Verdict, float]:
    """LQR's verdict on the starts of a fit's, as far as the time reaches, and the seconds that a path takes."""
    problem, source, parts = job.problem, PathSource(job.problem, Purpose.VERDICT), list[Verdict]()
    starts = Starts(problem, job.starts)(Use.VERDICT, job.options.verdict_starts or default_size(problem), 0)
    source(problem.starts_at(problem.equilibrium[None], problem.defaults[None]))  # compiles
    deadline = time.monotonic() + _PATH_SECONDS
    for some in np.array_split(starts, min(len(starts), _PATH_PARTS)):
        parts.append(judge(source, None, Optima(source(some)), stepping_for(job.options.gap), lambda _: None))
        done[0] += len(some)
        if time.monotonic() > deadline:
            break
    began, paths = time.perf_counter(), source(parts[0].paths.starts)
    pace = (time.perf_counter() - began) / len(paths)
    runs = Runs.join([part.runs for part in parts])
    return Verdict(problem, Paths.join([part.paths for part in parts]), runs, runs), pace


def _of_paths(verdict: Verdict, pace: float) -> dict[str, Any]:
    problem, paths = verdict.problem, verdict.paths
    points = np.delete(paths.starts, slice(problem.dimension, problem.order), axis=1)  # without the last control
    way_out = "shrink [domain]" + " or loosen [bounds]" * problem.is_bounded
    names = problem.states + problem.varying
    failures = [
        f"No control was found that brings the state back from {describe_point(point, names)}. "
        f"A fit counts and skips such starts; to be rid of them, {way_out}."
        for point in points[~verdict.reachable]
    ]
    if problem.is_constrained:
        failures = []  # some starts near a limit are bound to pass it, which is no fault of the problem
    distance = lqr_control_error(problem, paths.take(paths.solved)) if paths.solved.any() else None
    return {
        "sampler": "paths",
        "trials": verdict.starts,
        "solved": int(paths.inside.sum()),
        "failures": failures,
        "lqr_control_error": distance,
        "seconds_per_sample": pace,
    }


def _try_sdre_loop(sampler: SDRESampler, verdict: Verdict) -> list[str]:
    """A sample can exist everywhere and still steer badly. The starts that are hardest for LQR go first."""
    problem, deadline = sampler.problem, time.monotonic() + _SECONDS
    paths = verdict.paths.take(verdict.reachable).take(np.argsort(-verdict.lqr_gaps)[:_TRIALS])
    exact = direct_feedback(problem, sampler)

    def feedback(x: Array) -> Any:
        if time.monotonic() > deadline:
            raise _OutOfTime
        return exact(x)

    for start, end in zip(paths.starts, time_allowed(paths)):
        try:
            if np.isfinite(run_from(problem, feedback, start[None], end, Stepping(1e-3)).costs[0]):
                continue
        except _OutOfTime:
            break
        except (SampleError, InputError):
            pass
        where = describe_point(start, problem.states)
        return [
            f"SDRE's own control does not bring the state back from {where}, though another does. Use --sampler paths."
        ]
    return []


def _try_points(problem: Problem, sampler: Sampler, done: list[int]) -> dict[str, Any]:
    good, failures = list[Samples](), list[str]()
    seconds, lower, upper = [], problem.lower, problem.upper
    timeout = _TIMEOUT * max(1.0, (problem.dimension / 500) ** 3)  # as the work of a solve grows
    with one_thread():
        warm_up(sampler)
        for point in _until(
            time.monotonic() + _SECONDS,
            np.vstack([upper, lower, probes_between(problem.lower, problem.upper)[: _TRIALS - 2]]),
        ):
            began = time.perf_counter()
            try:
                if (samples := sample_within(sampler, point[None], timeout)) is None:
                    raise timed_out(sampler, point, timeout)
                good.append(samples)
                seconds.append(time.perf_counter() - began)
            except SampleError as error:
                failures.append(str(error))
            done[0] += 1
    distance = pace = None
    if good:
        points, _, gradients = Samples.join(good)
        pace = _seconds_in_a_batch(sampler, points[: math.ceil(0.5 / np.mean(seconds))])
        distance = relative_error(
            problem.affine.steer(points, lqr_sampler(problem)(points)[1]), problem.affine.steer(points, gradients)
        )
    return {
        "sampler": getattr(sampler, "settings", {}).get("sampler"),
        "trials": len(good) + len(failures),
        "solved": len(good),
        "failures": failures,
        "lqr_control_error": distance,
        "seconds_per_sample": pace,
    }


def _seconds_in_a_batch(sampler: Sampler, points: Array) -> float:
    """What a fit pays per sample. A lone call of a quick sampler is mostly overhead."""
    with one_thread():
        began = time.perf_counter()
        sampler(points)
        return (time.perf_counter() - began) / len(points)


def _until(deadline: float, points: Array) -> Iterator[Array]:
    for number, point in enumerate(points):
        if number >= 4 and time.monotonic() > deadline:
            return
        yield point


def _lqr_in_words(result: dict[str, Any], count: int, gap: float) -> str:
    """`count` is the number of reachable starts."""
    within = result["lqr_gap_p90"]
    text = f"stabilises {round(result['lqr_settled'] * count)} of {count} starts"
    if result.get("constrained"):
        text += f", and keeps the constraints from {round(result['lqr_kept'] * count)}"
    if within is not None:
        text += f"; 90th percentile: {percent(within)} above the optimal cost"
    if result["without_path"]:
        return f"{text}; from {result['without_path']} no optimal path was found, so its gap there is not known"
    is_enough = result["sound"] and result["lqr_settled"] == result["lqr_kept"] == 1 and within <= gap
    return f"{text}; LQR may be all that you need" if is_enough else text


def _reachable_in_words(result: dict[str, Any]) -> str:
    share = 1 - result["unreachable"]
    count = round(share * result["starts"])
    tried = f"from {count} of {result['starts']} starts a path keeps the constraints with their margin"
    if "share_inside" not in result:
        return tried
    inside = result["share_inside"]
    return f"about {inside * share:.0%} of the domain: {inside:.0%} of it lies inside the margin, and there {tried}"


def check_facts(problem: Problem, result: dict[str, Any], gap: float) -> list[tuple[str, str]]:
    failures, distance, is_paths = result["failures"], result["lqr_control_error"], result["sampler"] == "paths"
    rest = ", ".join([f"{name}={value:.10g}" for name, value in result["equilibrium"].items() if value][:24])
    corners = ", corners included" * (not is_paths)
    weak = "; ".join(map(_in_words, result["unstabilisable_at"]))
    stabilisable = f"not at {weak}. At the defaults," if weak else "yes;"
    facts = [
        ("problem", f"{problem.name}: {problem.dimension} state(s), {len(problem.controls)} control(s)"),
        *[("loop", str(Conditions.of(problem)))] * bool(problem.sample_time),
        ("equilibrium", f"the dynamics are at rest at {rest or 'the origin'}"),
        *target_facts(result),
        ("stabilisable", f"{stabilisable} the slowest time constant under LQR is {result['time_constant']:.3g}"),
        ("detectable", "yes" if result["detectable"] else "no: Q misses an unstable mode, which is stabilised anyway"),
        *[("fit", f"to optimal paths, since {result['choice']}")] * bool(result["choice"]),
        (
            "trial samples",
            f"{result['solved']} of {result['trials']} solved by {result['sampler']}{corners}",
        ),
    ]
    if problem.is_constrained and "starts" in result:
        facts.append(("reachable", _reachable_in_words(result)))
    if 2 * result["solved"] < result["trials"]:
        facts.append(("LQR", "not judged, since most trials failed"))
    elif count := round(result.get("starts", 0) * (1 - result.get("unreachable", 0))):
        facts.append(("LQR", _lqr_in_words(result, count, gap)))
    elif distance is not None:
        facts.append(("LQR", f"its control is {percent(distance)} from the samples"))
    if result["seconds_per_sample"] is not None:
        facts.append(("time per sample", f"{1e3 * result['seconds_per_sample']:.3g} ms"))
    return [*facts, ("verdict", f"NOT sound. {failures[0]}" if failures else "sound")]
