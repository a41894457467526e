"""Improve a train by regression, and decide when more random points, rank or nodes stop helping."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ttgc.fit.regression import Regression
from ttgc.fit.search import Search
from ttgc.runtime.arrays import Array, uniform
from ttgc.tt.basis import legendre
from ttgc.tt.cores import ranks_of
from ttgc.work.sampling import Samples

_MEMORY = 5e7  # numbers in the Gram matrices of one regression
_MOST_SAMPLES, _MOST_SWEEPS, _DOUBLINGS = 40_000, 8, 4
FIBRE_SHARE = 0.1  # fibre points lie towards the corners, so they count for less than uniform ones
_FEW_VARIABLES = 8  # in more, added rank costs too many samples


class _Effort(NamedTuple):
    """How far a refinement goes."""

    per_unknown: int  # random points at first
    fewest: int
    sweep_gain: float  # sweeps go on while each lowers the error by this share
    helps_below: float  # a doubling helped if it took the error below this share
    failures: int  # doublings that may fail to help
    growth: int  # of the rank after a doubling, in few variables


# Under noise the held-out error is mostly the noise itself, so a real gain shows as a small one.
_CLEAN, _NOISY = _Effort(2, 200, 0.05, 0.88, 0, 2), _Effort(6, 1000, 0.002, 0.997, 1, 1)


def capacity(cores: Sequence[Array]) -> int:
    """How many samples a regression on these cores may hold."""
    return int(min(_MOST_SAMPLES, _MEMORY / sum((core.shape[2] + 2) ** 2 + 2 * core.shape[1] for core in cores)))


def regress(
    search: Search, cores: Sequence[Array], samples: Samples, shares: Array, weight: float, growth: int, gain: float
) -> tuple[list[Array], float]:
    """Sweep while the error falls by the share `gain`. Returns the best of these sweeps, and its error."""
    regression = Regression(samples, shares, search.approximand.penalties(weight, by_error=True), cores)
    best, least, latest = list(cores), np.inf, list(cores)

    def sweep(added: int) -> list[Array]:
        latest[:] = regression.sweep(added, search.options.max_rank)
        return latest

    for number in range(_MOST_SWEEPS):
        try:
            with np.errstate(all="ignore"):
                error = search.attempt("regression", partial(sweep, growth if number == 0 else 0), weight)
        except np.linalg.LinAlgError:  # too few samples let the train grow without bound
            break
        settled = not error < (1 - gain) * least
        if error < least:
            best, least = list(latest), error
        if settled:
            break
    return best, least


def refine(search: Search, nodes: Sequence[int], weights: Sequence[float], noisy: bool, drawn: int) -> int:
    """Refit the best train on doubling numbers of random points and on samples already paid for.

    `nodes` may exceed the train's. Of several gradient weights, the held-out points choose one.
    Returns how many random points have been drawn; `drawn` is that number so far.
    """
    approximand, d = search.approximand, search.approximand.dimension
    cores = [np.pad(core, ((0, 0), (0, max(0, n - core.shape[1])), (0, 0))) for core, n in zip(search.cores, nodes)]
    unknowns = max(sum(core.size for core in cores) / (d + 1), max(core.size for core in cores) / 2)
    effort = _NOISY if noisy else _CLEAN
    count, growth, failures = max(drawn, int(effort.per_unknown * unknowns), effort.fewest), 0, 0
    for _ in range(_DOUBLINGS):
        count = min(count, capacity(cores), drawn + approximand.ledger.left)
        if count < unknowns / 2:
            break
        fresh, drawn = approximand.sample(2 * uniform((count, d), search.options.seed, 9) - 1), max(drawn, count)
        samples = Samples.join([fresh, approximand.paid_for(min(count // 2, capacity(cores) - count) + 1)])
        shares = np.where(np.arange(len(samples.values)) < count, 1.0, FIBRE_SHARE)
        if max(ranks_of(cores)) == 1 and d > 1 and search.options.max_rank > 1 and not cores[-1][:, 1:].any():
            cores = additive_start(fresh, [core.shape[1] for core in cores])
        before = search.score.error
        trials = {w: regress(search, cores, samples, shares, w, growth, effort.sweep_gain) for w in weights}
        weights = [min(trials, key=lambda w: trials[w][1])]
        if trials[weights[0]][1] <= before:
            cores = trials[weights[0]][0]
        if not search.score.error < effort.helps_below * before:
            failures += 1
        if failures > effort.failures:
            break
        count *= 2
        if d <= _FEW_VARIABLES:
            growth = effort.growth
        elif noisy:  # rank and samples grow in turn
            growth = 0 if growth else 1
    return drawn


def additive_start(samples: Samples, nodes: Sequence[int], has_gradients: bool = True) -> list[Array]:
    """A sum of functions of one variable, as a train of rank two. Each fits its derivative, or what is left of V."""
    cores, rest = [], samples.values
    for t, data, size in zip(samples.points.T, samples.gradients.T, nodes):
        basis, slopes = legendre(t, size)
        core = np.zeros((2, size, 2))
        core[0, 0, 0] = core[1, 0, 1] = 1
        design, wanted = (slopes, data) if has_gradients else (basis, rest)
        core[0, :, 1] = np.linalg.lstsq(design, wanted, rcond=1e-6)[0]
        rest = rest - basis @ core[0, :, 1]
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[0][0, 0, 1] += rest.mean()
    cores[-1] = cores[-1][:, :, 1:]
    return cores
