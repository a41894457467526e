"""Where the starts of a fit and of its verdict come from. A start is a row [x | last | p], or [x | p].

With preview it goes on with the p of each later sample.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from ttgc.errors import InputError
from ttgc.evaluation.windows import with_windows
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, box_points, uniform
from ttgc.work.sampling import coordinate_hashes

FEWEST_GIVEN = 10
_SET_ASIDE = (0.2, 500), (0.15, 300)  # of the user's starts, for the verdict and held out: a share, and the most
_FEWEST_TRIED = 20_000  # starts, before a domain counts as outside the limits
_MOST_NUMBERS = 3e7
_BLUR = 0.3  # once all of them are fitted, further ones are scattered about them by this share of their spread
_PULL = 1.2  # 1 would just reach the margin of a straight limit
_SHARING = 10  # screened starts with the same parameters, each value of which takes a Riccati solve


class Use(IntEnum):
    """Each has a stream of random numbers to itself."""

    HELD_OUT = 31
    FITTED = 32
    SCREENED = 33
    VERDICT = 34


class Starts:
    """Uniform in the part of the domain that keeps the margin, or from the user's own `given` states (N, d).

    Varying parameters are uniform, but for those that are `fixed`, by their places.
    """

    def __init__(self, problem: Problem, given: Array | None = None, fixed: Mapping[int, float] | None = None) -> None:
        self._fixed = dict(fixed or {})
        self.problem = problem
        self._parts = None if given is None else _split(given)

    @property
    def trials(self) -> Array | None:
        """The user's states that only the verdict sees."""
        return self._parts[Use.VERDICT] if self._parts else None

    def __call__(self, use: Use, count: int, *seed: int, used: int = 0) -> Array:
        """Fewer are the first of more. The user's states may run out before `count`, unless they are to be fitted.

        Of those, the first `used` are passed over.
        """
        if self._parts is None:
            return self._in_domain(use, count, seed)
        if use in (Use.HELD_OUT, Use.VERDICT):
            states = self._parts[use][:count]
        else:
            states = _like(self._parts[Use.FITTED], used, count, (use, *seed))
        return with_parameters(self.problem, states, use, *seed)

    def _in_domain(self, use: Use, count: int, seed: tuple[int, ...]) -> Array:
        problem = self.problem
        drawn = count
        while True:
            states = box_points(problem.lower, problem.upper, drawn, use, *seed)
            starts = with_parameters(problem, states, use, *seed, fixed=self._fixed, keep_states=False)
            inside = starts[keeps_margin(problem, starts)]
            if len(inside) >= count:
                return np.asarray(inside[:count])
            if starts.size > _MOST_NUMBERS or (drawn > _FEWEST_TRIED and not len(inside)):
                raise _no_start_inside(problem, starts, len(inside))
            drawn = 4 * drawn + 16


def _state_excesses(problem: Problem, starts: Array) -> Array:
    """Of the constraints on states alone, beyond the margin."""
    p = problem.parameters_of(starts)
    excesses = problem.excesses(starts[:, : problem.dimension], problem.rest_at(p).holding, p)
    return np.asarray(
        excesses[:, problem.constraints.direct if problem.constraints else 0 :] + problem.numbers_at(p).margin[:, None]
    )


def keeps_margin(problem: Problem, starts: Array) -> np.ndarray:
    if not problem.is_constrained:
        return np.ones(len(starts), bool)
    return np.asarray((_state_excesses(problem, starts) <= 0).all(axis=1))


def within_margin(problem: Problem, starts: Array) -> Array:
    """Those that use the margin and pass no limit are drawn towards the equilibrium, until they just keep it.

    A run rides a limit inside the margin. A path from there would only show how to get out of it at any price.
    """
    if not problem.has_margin:
        return starts
    p = problem.parameters_of(starts)
    excesses = np.maximum(_state_excesses(problem, starts), 0)
    at_rest = _state_excesses(problem, problem.starts_at(problem.rest_at(p).equilibrium, p))
    shares = _PULL * (excesses / (excesses - at_rest)).max(axis=1, initial=0)
    shares = np.where(excesses.max(axis=1, initial=0) <= problem.numbers_at(p).margin, shares, 0.0)
    moved = starts.copy()
    states = moved[:, : problem.dimension]
    states -= shares[:, None] * problem.offsets(states, problem.rest_at(p).equilibrium)
    return moved


def share_inside(problem: Problem) -> float:
    """Of the domain, that keeps the margin."""
    states = box_points(problem.lower, problem.upper, 4000, Use.SCREENED)
    return float(keeps_margin(problem, with_parameters(problem, states, Use.FITTED)).mean())


def _no_start_inside(problem: Problem, starts: Array, inside: int) -> InputError:
    assert problem.constraints
    key = problem.constraints.keys[
        problem.constraints.direct + int((_state_excesses(problem, starts) > 0).sum(axis=0).argmax())
    ]
    return InputError(
        f"[domain]: {f'only {inside}' if inside else 'none'} of {len(starts):,} starts in it keep the constraints with "
        f"their margin; most often {key} is passed. Move [domain] inside the limits, or loosen them."
    )


def _like(pool: Array, used: int, count: int, seed: tuple[int, ...]) -> Array:
    """The unused states of the pool, and then new ones with its mean and covariance."""
    unused = pool[used:][:count]
    near, ahead, behind = pool[(len(pool) * uniform((count - len(unused), 3), *seed)).astype(int).T]
    centre = pool.mean(axis=0)
    scattered = centre + np.sqrt(1 - _BLUR**2) * (near - centre) + _BLUR * (ahead - behind) / np.sqrt(2)
    return np.vstack([unused, scattered])


def with_parameters(
    problem: Problem,
    states: Array,
    use: Use,
    *seed: int,
    fixed: Mapping[int, Any] | None = None,
    keep_states: bool = True,
) -> Array:
    """Starts at these states. Before the first sample, the last control is the equilibrium input."""
    if (family := problem.family) is None:
        return problem.starts_at(states, np.empty((len(states), 0)))
    sharing = _SHARING if use == Use.SCREENED else 1
    values = box_points(family.lower, family.upper, -(-len(states) // sharing), use, *seed, 1)
    p = np.repeat(values, sharing, axis=0)[: len(states)]
    for place, value in (fixed or {}).items():
        p[:, place] = value
    starts = problem.starts_at(states, p)
    return with_windows(problem, starts, (use, *seed), sharing=sharing, fixed=fixed or (), keep_states=keep_states)


def _split(given: Array) -> dict[Use, Array]:
    """By a hash of each state, so that the order of a log does not matter and a repeated state is in one part."""
    states = given[np.unique(coordinate_hashes(given).sum(axis=1, dtype=np.uint64), return_index=True)[1]]
    if len(states) < FEWEST_GIVEN:
        raise InputError(
            f"starts: {len(states)} different states are too few to fit on some and judge on others. "
            f"Give at least {FEWEST_GIVEN}, and better some hundreds."
        )
    counts = [min(int(np.ceil(share * len(states))), most) for share, most in _SET_ASIDE]
    return dict(zip((Use.VERDICT, Use.HELD_OUT, Use.FITTED), np.split(states, np.cumsum(counts))))
