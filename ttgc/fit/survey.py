"""A few samples before the fit, to learn the noise level and the polynomial degree that each variable needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgc.fit.approximand import Approximand
from ttgc.runtime.arrays import Array, norm, uniform
from ttgc.tt.basis import at_nodes, gauss

MOST_NODES = 48
_NOISE_NUMBERS, _NOISE_REACH, _NOISE_STEP = 24, 0.9, 1e-7  # second differences: how many, how far out, over what step
_LINE_NUMBERS, _LINES = 48, (4, 12)  # lines times variables, and the fewest and most lines
_FIRST_SIZE, _BLIND_SIZE, _GROUP = 8, 3, 50  # nodes on a line, nodes with no budget to look, variables per batch
_ALIASING = 3  # interpolation roughly triples the energy of the terms that it cannot hold
_NOISE_MARGIN = 3  # a term counts from this many times the noise's energy
_LEVELS = 0.7 ** np.arange(40)


@dataclass(frozen=True)
class Noise:
    """Standard deviations of the normalised samples."""

    value: float
    gradient: Array  # (d,)
    relative: float  # the error that noise alone shows on the held-out points


def measure_noise(approximand: Approximand) -> Noise:
    """Second differences over steps so short that a smooth function leaves no trace."""
    centres = (
        2 * _NOISE_REACH * uniform((max(2, _NOISE_NUMBERS // approximand.dimension), 1, approximand.dimension), 2)
        - _NOISE_REACH
    )
    points = centres + _NOISE_STEP * np.arange(-1, 2)[:, None]
    samples = approximand.sample(points.reshape(-1, approximand.dimension))
    stacked = np.column_stack([samples.values, samples.gradients]).reshape(len(centres), 3, -1)
    second = (stacked[:, 0] - 2 * stacked[:, 1] + stacked[:, 2]) / np.sqrt(6 * len(centres))
    levels = np.array([norm(column) for column in second.T])
    return Noise(float(levels[0]), levels[1:], norm(levels[1:] * approximand.weights))


def choose_nodes(approximand: Approximand, error: float, noise: Noise, budget: int) -> list[int]:
    """The fewest nodes per variable for which the bases add about `error`, judged along a few random lines."""
    d = approximand.dimension
    lines = min(int(np.clip(_LINE_NUMBERS // d, *_LINES)), budget // (_FIRST_SIZE * d))
    if lines < 1:
        return [_BLIND_SIZE] * d
    # Errors gather towards the faces of the box, so the lines lean that way.
    bases = np.sin(np.pi * (uniform((lines, d), 3) - 0.5)).round(6)
    losses: list[Array] = [np.empty(0)] * d
    pending, size = list(range(d)), _FIRST_SIZE
    while pending and lines * size * len(pending) <= budget:
        budget -= lines * size * len(pending)
        for start in range(0, len(pending), _GROUP):
            group = pending[start : start + _GROUP]
            for k, loss in zip(group, _losses(approximand, bases, group, size, noise)):
                losses[k] = loss
        pending = [k for k in pending if losses[k][-2] > error**2 / d and size < MOST_NODES]
        size = min(2 * size, MOST_NODES)
    return _allocate(losses, error**2)


def _losses(approximand: Approximand, bases: Array, variables: Sequence[int], size: int, noise: Noise) -> list[Array]:
    """For each variable, the squared error with 2, 3, ..., size nodes."""
    nodes, weights = gauss(size)
    points = np.tile(bases[None, :, None, :], (len(variables), 1, size, 1))
    for block, k in zip(points, variables):
        block[:, :, k] = nodes
    gradients = approximand.sample(points.reshape(-1, approximand.dimension)).gradients.reshape(points.shape)
    losses = []
    for block, k in zip(gradients, variables):
        spectrum = np.clip(approximand.weights[k] * (block[:, :, k] * weights) @ at_nodes(size)[0], -1e100, 1e100)
        floor = (
            _NOISE_MARGIN
            * (noise.relative**2 / approximand.dimension + (approximand.weights[k] * noise.gradient[k]) ** 2)
            / 2
            / size
        )
        energy = np.maximum((spectrum**2).mean(axis=0) - floor, 0)
        # n nodes hold n - 1 terms of the derivative.
        losses.append(_ALIASING * np.cumsum(energy[::-1])[::-1][1:])
    return losses


def _allocate(losses: Sequence[Array], allowed: float) -> list[int]:
    """Cap every variable's loss at one level: the highest at which the sum is within `allowed`."""
    chosen = [len(loss) - 1 for loss in losses]
    for level in allowed * _LEVELS:
        chosen = [min(int((loss > level).sum()), len(loss) - 1) for loss in losses]
        if sum(loss[i] for loss, i in zip(losses, chosen) if loss[i] <= level) <= allowed:
            break
    return [i + 2 for i in chosen]
