"""The loop in which a controller runs: its timing, and how it departs from the ideal."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ttgc.errors import InputError
from ttgc.runtime.arrays import as_numbers

MOST_SAMPLES_AHEAD = 1000  # in a delay, and in a window
_ROUNDING = 1e-9


class Loop(NamedTuple):
    """The path solver, the compiled runs and `simulate` all read this. A problem's own has only the first three."""

    sample_time: float = 0.0  # 0 for a control that changes continuously
    delay: float = 0.0  # from a measurement until its control acts
    discrete: bool = False  # the plant is a map from sample to sample
    lag: float = 0.0  # the time constant of each actuator
    noise: float = 0.0  # the standard deviation of each measurement, as a share of its state's half-width
    actuator: int = -1  # the one whose offset from the equilibrium input is multiplied by `gain`, or -1
    gain: float = 1.0


IDEAL = Loop()


def one_number(given: Any, key: str, *, may_be_zero: bool) -> float:
    if isinstance(given, bool | str) or as_numbers(given, f"{key}: it").ndim:
        raise InputError(f"{key}: expected one number, not {str(given)[:60]!r}.")
    if given < 0 or not (given or may_be_zero):
        raise InputError(f"{key}: it must be {'0 or more' if may_be_zero else 'positive'}, not {given:g}.")
    return float(given)


def loop_of(sample_time: Any, delay: Any, discrete: Any) -> Loop:
    """A problem's own loop, from its keys."""
    if not isinstance(discrete, bool):
        raise InputError(f"discrete: expected True or False, not {discrete!r}.")
    hold = float(discrete) if sample_time is None else one_number(sample_time, "sample_time", may_be_zero=False)
    late = 0.0 if delay is None else one_number(delay, "delay", may_be_zero=True)
    if late and not hold:
        raise needs_sample_time("delay")
    if late > hold * MOST_SAMPLES_AHEAD * (1 + _ROUNDING):
        raise InputError(
            f"delay: {late:g} spans {late / hold:,.0f} samples, and the limit is {MOST_SAMPLES_AHEAD:,}. "
            "Give it in the problem's unit of time, or lengthen sample_time."
        )
    loop = Loop(hold, hold if hold < late <= hold * (1 + _ROUNDING) else late, discrete)
    if discrete and split_delay(loop)[0].delay:
        raise InputError(f"delay: a plant in discrete time takes whole samples. Give a multiple of {hold:g}.")
    return loop


def split_delay(loop: Loop) -> tuple[Loop, int]:
    """The loop that is left once a predictor has passed the delay's whole samples, and their number.

    A delay of up to one sample is left to the policy, which takes the last control.
    """
    if not loop.delay or (loop.delay <= loop.sample_time and not loop.discrete):
        return loop, 0
    samples = math.floor(loop.delay / loop.sample_time * (1 + _ROUNDING))
    remainder = float(f"{loop.delay - samples * loop.sample_time:.10g}")
    return loop._replace(delay=remainder if remainder > _ROUNDING * loop.delay else 0.0), samples


def check_same_map(own: Loop, sample_time: float) -> None:
    if own.discrete and not math.isclose(one_number(sample_time, "sample_time", may_be_zero=False), own.sample_time):
        raise InputError(
            f"sample_time: a plant in discrete time has only its own, {own.sample_time:g}. "
            f"Leave it out, or write the map for {sample_time:g}."
        )


def needs_sample_time(key: str) -> InputError:
    return InputError(f"{key}: it needs a sample time. Add sample_time = ... above the tables, or give --sample-time.")
