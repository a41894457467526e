"""Where the starts of a fit and of its verdict come from. A start is a row [x | p]."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from ttgc.arrays import Array, box_points, uniform
from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.sampling import coordinate_hashes

FEWEST_GIVEN = 10
_SET_ASIDE = (0.2, 500), (0.15, 300)  # of the user's starts, for the verdict and held out: a share, and the most
_BLUR = 0.3  # once all of them are fitted, further ones are scattered about them by this share of their spread
_SHARING = 10  # screened starts with the same parameters, each value of which takes a Riccati solve


class Use(IntEnum):
    """Each has a stream of random numbers to itself."""

    HELD_OUT = 31
    FITTED = 32
    SCREENED = 33
    VERDICT = 34


class Starts:
    """Uniform in the domain, or from the user's own `given` states (N, d). Varying parameters are uniform."""

    def __init__(self, problem: Problem, given: Array | None = None) -> None:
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
            states = box_points(self.problem.lower, self.problem.upper, count, use, *seed)
        elif use in (Use.HELD_OUT, Use.VERDICT):
            states = self._parts[use][:count]
        else:
            states = _like(self._parts[Use.FITTED], used, count, (use, *seed))
        return with_parameters(self.problem, states, use, *seed)


def _like(pool: Array, used: int, count: int, seed: tuple[int, ...]) -> Array:
    """The unused states of the pool, and then new ones with its mean and covariance."""
    unused = pool[used:][:count]
    near, ahead, behind = pool[(len(pool) * uniform((count - len(unused), 3), *seed)).astype(int).T]
    centre = pool.mean(axis=0)
    scattered = centre + np.sqrt(1 - _BLUR**2) * (near - centre) + _BLUR * (ahead - behind) / np.sqrt(2)
    return np.vstack([unused, scattered])


def with_parameters(problem: Problem, states: Array, use: Use, *seed: int) -> Array:
    if (family := problem.family) is None:
        return states
    sharing = _SHARING if use == Use.SCREENED else 1
    values = box_points(family.lower, family.upper, -(-len(states) // sharing), use, *seed, 1)
    return np.hstack([states, np.repeat(values, sharing, axis=0)[: len(states)]])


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
