"""Paths of sampled and constrained loops, against IPOPT on the same problem. Arguments name plants.

IPOPT gets its set-up for free, one guess, and the least horizon and steps that our own paths show to be enough.
"""

import sys

import numpy as np
from measuring import best_times, header, row
from published import CONSTRAINED, SAMPLED, plant, references
from sampled_optimum import Shooting, as_guess

import ttgc

AT_REST = 2e-3  # of the cost remains at the end of IPOPT's horizon
CLOSE = 1e-3


def ipopt_for(problem, paths):
    ends = np.where(paths.values > AT_REST * paths.costs[:, None], paths.times, 0).max()
    samples = int(np.ceil(ends / problem.sample_time)) + 2
    guess = as_guess(problem, paths, 0, samples)
    for steps in (1, 2, 4, 8):
        solver = Shooting(problem, samples, steps)
        if abs(solver(paths.starts[0, : problem.dimension], guess) / paths.costs[0] - 1) < CLOSE:
            break
    return solver


def measure(name):
    problem = plant(name)
    states, optimal, _ = references(name)
    states, optimal = states[np.isfinite(optimal)], optimal[np.isfinite(optimal)]
    starts = problem.starts_at(states, np.empty((len(states), 0)))
    sampler = ttgc.PathSampler(problem)
    paths = sampler.paths(starts)
    solver = ipopt_for(problem, paths)
    costs = np.empty(len(states))

    def by_ipopt():
        costs[:] = list(map(solver, states))

    ours, theirs = best_times(lambda: sampler.paths(starts), by_ipopt, seconds=4, least=2)
    row(
        name,
        f"{1e3 * ours / len(states):.2g}",
        f"{theirs / ours:.0f}×",
        f"{(paths.inside & (paths.costs <= (1 + CLOSE) * optimal)).sum()} of {len(states)}",
        f"{(costs <= (1 + CLOSE) * optimal).sum()} of {len(states)}",
    )


if __name__ == "__main__":
    header("plant", "ms per path", "against IPOPT", "ours within 0.1%", "IPOPT's within 0.1%")
    for name in sys.argv[1:] or SAMPLED + CONSTRAINED:
        measure(name)
