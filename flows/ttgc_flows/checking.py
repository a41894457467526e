"""Try a problem before fitting it."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ttgc.arrays import Array
from ttgc.batching import sample_within, timed_out, warm_up
from ttgc.errors import SampleError
from ttgc.model.lqr import hidden_modes
from ttgc.model.problem import Problem
from ttgc.model.soundness import probe_points
from ttgc.sampling import Sampler, Samples
from ttgc.synthesis.assessment import lqr_sampler, relative_error
from ttgc.threads import one_thread
from ttgc_flows.waiting import telling

_TRIALS, _SECONDS, _TIMEOUT = 40, 5.0, 60.0


def check_problem(problem: Problem, sampler: Sampler) -> dict[str, Any]:
    """Loading the problem has shown that it rests at its equilibrium and can be stabilised there."""
    good, failures = list[Samples](), list[str]()
    with telling(lambda: f"Trying samples of {problem.dimension:,} states: {len(good) + len(failures)} done"):
        return _check(problem, sampler, good, failures)


def _check(problem: Problem, sampler: Sampler, good: list[Samples], failures: list[str]) -> dict[str, Any]:
    seconds, lower, upper = [], problem.lower, problem.upper
    timeout = _TIMEOUT * max(1.0, (problem.dimension / 500) ** 3)  # as the work of a solve grows
    with one_thread():
        warm_up(sampler)
        for point in _until(
            time.monotonic() + _SECONDS, np.vstack([upper, lower, probe_points(problem)[1 : _TRIALS - 1]])
        ):
            began = time.perf_counter()
            try:
                if (samples := sample_within(sampler, point[None], timeout)) is None:
                    raise timed_out(sampler, point, timeout)
                good.append(samples)
                seconds.append(time.perf_counter() - began)
            except SampleError as error:
                failures.append(str(error))
    distance = pace = None
    if good:
        points, _, gradients = Samples.join(good)
        pace = _seconds_in_a_batch(sampler, points[: math.ceil(0.5 / np.mean(seconds))])
        distance = relative_error(
            problem.steer(points, lqr_sampler(problem)(points)[1]), problem.steer(points, gradients)
        )
    return {
        "problem": problem.name,
        "sampler": getattr(sampler, "settings", {}).get("sampler"),
        "sound": not failures,
        "detectable": not hidden_modes(problem.linearisation[0].T, problem.Q).size,
        "time_constant": problem.time_constant,
        "trials": len(good) + len(failures),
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


def check_facts(problem: Problem, result: dict[str, Any]) -> list[tuple[str, str]]:
    failures, distance = result["failures"], result["lqr_control_error"]
    facts = [
        ("problem", f"{problem.name}: {problem.dimension} state(s), {len(problem.controls)} control(s)"),
        ("equilibrium", "the dynamics are at rest there"),
        ("stabilisable", f"yes; the slowest time constant under LQR is {result['time_constant']:.3g}"),
        ("detectable", "yes" if result["detectable"] else "no: Q misses an unstable mode, which is stabilised anyway"),
        (
            "trial samples",
            f"{result['trials'] - len(failures)} of {result['trials']} solved by {result['sampler']}, corners included",
        ),
    ]
    if distance is not None:
        verdict = "; LQR may be all that you need" * (distance < 0.01)
        facts.append(("LQR", f"its control is {100 * distance:.2g}% from the samples{verdict}"))
        facts.append(("time per sample", f"{1e3 * result['seconds_per_sample']:.3g} ms"))
    return [*facts, ("verdict", f"NOT sound. {failures[0]}" if failures else "sound")]
