"""The path sampler against IPOPT with 20 collocation intervals, and against the `solve_bvp` sampler."""

import json

import numpy as np
from measuring import best_times, header, row
from optimum import Collocation, decay, graded_times
from published import AFFINE, EXAMPLES, REFERENCES, plant, references

import ttgc
from ttgc.reading.problem_file import problem_from_tables
from ttgc.reading.text import read_toml


def against_ipopt(name):
    """IPOPT gets one guess, a decay to rest, and its set-up for free. Starts without an optimum are left out."""
    problem, (starts, optimal, _) = plant(name), references(name)
    sampler, solver = ttgc.PathSampler(problem), Collocation(problem, 20)
    times = graded_times(json.loads((REFERENCES / f"{name}.json").read_text())["horizon"], 20)

    def by_ipopt():
        return np.array([solver(start, times, decay(problem, start, problem.time_constant))[0] for start in starts])

    ours, theirs = best_times(lambda: sampler(starts), by_ipopt, seconds=2, least=2) / len(starts)
    close = [f"{(costs <= 1.001 * optimal).sum()} of {len(starts)}" for costs in (sampler(starts)[0], by_ipopt())]
    row(name, f"{1e3 * ours:.2g}", f"{theirs / ours:.0f}×", *close)


if __name__ == "__main__":
    header("plant", "ms per path", "against IPOPT", "ours within 0.1%", "IPOPT's within 0.1%")
    for name in AFFINE:
        against_ipopt(name)
    free = problem_from_tables(read_toml(EXAMPLES / "quadrotor.toml") | {"bounds": {}}, {}, "quadrotor")
    starts, samplers = references("quadrotor")[0], (ttgc.PathSampler(free), ttgc.PMPSampler(free))
    ours, theirs = best_times(*(lambda each=each: each(starts) for each in samplers), seconds=0, least=2)
    print(f"\nThe quadrotor without its bounds: {theirs / ours:.0f}× as fast as PMPSampler.")
