"""Burgers' equation on [-1, 1], with an unstable reaction in the middle and an actuator on each side.

The model, the weights and the starts are from Tenavi/benchmark_ocp, examples/burgers. The finite differences are ours.
"""

import numpy as np

import ttgc


def burgers(points=64, nu=0.02, gamma=0.1):
    grid, h = np.linspace(-1, 1, points + 2)[1:-1], 2 / (points + 1)
    left, middle, right = (np.maximum(1 - 25 * (grid - centre) ** 2, 0) for centre in (-0.6, 0, 0.6))

    def dynamics(x, u):
        before, after = np.concatenate([[0], x[:-1]]), np.concatenate([x[1:], [0]])
        diffusion = nu * (before - 2 * x + after) / h**2
        transport = (before + x + after) * (after - before) / (6 * h)  # a form that conserves energy
        return diffusion - transport + middle * x * np.exp(-gamma * x) + left * u[0] + right * u[1]

    modes = np.arange(1, 11)  # the starts are ten sines, the k-th of height up to 1 / k
    heights = np.random.default_rng(0).uniform(-1, 1, (2000, len(modes))) / modes
    starts = heights @ np.sin(np.pi * np.outer(modes, grid))
    return ttgc.Problem(
        dynamics, states=points, controls=2, Q=h, R=0.5, domain=(-3, 3), fit={"starts": starts}, name="burgers"
    )
