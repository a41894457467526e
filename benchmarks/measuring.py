"""Timing, test points and tables, for all benchmarks."""

import time

import numpy as np


def best_times(*functions, seconds=1.5, least=3):
    """The shortest time of each. They take turns, so that a change in the machine's speed meets them all."""
    for function in functions:
        function()
    times, end = [], time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < end:
        times.append([timed(function)[1] for function in functions])
    return np.min(times, axis=0)


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def inside(problem, count, seed=0):
    return np.random.default_rng(seed).uniform(problem.lower, problem.upper, (count, problem.dimension))


def relative(approximate, exact):
    scale = np.abs(exact).max()
    return np.linalg.norm((approximate - exact) / scale) / np.linalg.norm(np.asarray(exact) / scale)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells) + " |", flush=True)
