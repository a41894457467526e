"""With varying parameters the train can change the gain at the equilibrium, so that gain is anchored, and checked."""

import numpy as np

from ttgc.control.controller import Controller, controls_at
from ttgc.evaluation.windows import held_windows
from ttgc.kernels.plant import compiled
from ttgc.model.moving_equilibrium import values_between
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import POINTS
from ttgc.synthesis.loop.data import DataSet
from ttgc.tt.gain import GainTrain

_VALUES = 64  # of the parameters
_SLOWEST = 0.5  # the loop must decay at least at this share of LQR's rate
_STEP = 1e-6  # of the differences, in half-widths
_NEAR = 0.03  # how far out the returned starts are
_ANCHOR_SIZE = 0.01  # of each state, in the data set's units
_ANCHOR_WEIGHT = 0.3  # the gap that an anchor charges, over the square of the gain's relative error


def anchors(data: DataSet, train: GainTrain, random: np.random.Generator) -> DataSet:
    """A point beside the equilibrium for each path's parameters, at which the train should add nothing to LQR."""
    points = data.take(slice(0, None, POINTS))
    states = _ANCHOR_SIZE * random.normal(size=(len(points.inputs), len(train.base)))
    demands = states @ train.base
    shares = data.weights.mean(axis=0)
    weights = _ANCHOR_WEIGHT * shares / ((demands**2 @ shares).mean() + 1e-20)
    points = points._replace(
        inputs=np.hstack([states, points.inputs[:, len(train.base) :]]),
        demands=demands,
        limits=np.broadcast_to([[-np.inf], [np.inf]], points.limits.shape),
        weights=np.broadcast_to(weights, points.weights.shape),
        scatter=np.zeros(len(states)),
        windows=np.broadcast_to([[0], [np.inf]], points.windows.shape),
        chances=np.ones(len(states)),
        faces=np.zeros_like(points.faces),
    )
    return DataSet._make(part.astype(np.float32) for part in points)


def sluggish_starts(controller: Controller, seed: int) -> tuple[Array, float]:
    """A start on the slowest mode for each value at which that decays too slowly, and their share of all."""
    problem = controller.problem
    order = problem.order
    starts = []
    if (family := problem.family) is None:
        return np.empty((0, order)), 0.0
    code = compiled(problem)
    half_widths = np.r_[problem.upper - problem.lower, np.ptp(problem.control_box, axis=0)][:order] / 2
    for p in values_between(family.lower, family.upper, _VALUES, seed):
        plant = code.plant_at(p)
        origin = np.r_[plant.equilibrium, plant.holding][:order]
        controls = controls_at(controller, origin + _STEP * np.vstack([np.diag(half_widths), -np.diag(half_widths)]), p)
        gain = (controls[order:] - controls[:order]).T / (2 * _STEP * half_widths)
        decays, modes = problem.regulator_at(p).modes_under(gain)
        if decays.max() > -_SLOWEST / plant.slowest:
            mode = modes[:, decays.argmax()] / half_widths
            starts.append(np.r_[origin + _NEAR * half_widths * (mode / mode[np.abs(mode).argmax()]).real, p])
    return held_windows(problem, np.array(starts).reshape(-1, order + len(family.names))), len(starts) / _VALUES
