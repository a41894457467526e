"""The train against LQR plus a small network, with the same paths, loss, training time and time per control.

The network is the widest with two hidden layers that is no slower than the train. It gets that training time for each
of several rates, and the best on further paths is kept. Its steps are NumPy's, so it is also given four times as long.
"""

import itertools
import time

import numba
import numpy as np
from measuring import best_times, header, row
from published import plant

import ttgc
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.runs import gaps_of, quantile, time_allowed
from ttgc.evaluation.starts import Starts, Use
from ttgc.fit.crew import training_threads
from ttgc.kernels.integration import Stepping
from ttgc.samplers.paths.records import POINTS
from ttgc.simulation.runs import run_from
from ttgc.synthesis.loop.data import DataSet
from ttgc.synthesis.loop.trainer import Trainer

PATHS, VALIDATION, TRIALS = 1500, 200, 200
BATCH = 256
RATES = 0.003, 0.01, 0.03
OUTLIER = 0.01 / POINTS  # as in the train's loss


def layers_of(numbers, sizes):
    """Views of one flat array. The last row of a layer is its bias."""
    shapes = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(sizes)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(np.split(numbers, ends[:-1]), shapes)]


def first_numbers(sizes, random):
    numbers = np.zeros(sum((a + 1) * b for a, b in itertools.pairwise(sizes)), np.float32)
    for layer in layers_of(numbers, sizes)[:-1]:
        layer[:] = random.normal(scale=len(layer) ** -0.5, size=layer.shape)
    return numbers


@numba.njit(fastmath=True, error_model="numpy")
def activate(x, slopes):
    """In place. Like SiLU, with a root for the exponential, which is quicker."""
    half = np.float32(0.5)
    for i in range(len(x)):
        shrink = np.float32(1) / np.sqrt(np.float32(1) + x[i] * x[i])
        gate = half + half * x[i] * shrink
        slopes[i] = gate + half * x[i] * shrink * shrink * shrink
        x[i] *= gate


def forward(layers, z):
    """N(z) - N(0), so that the equilibrium stays; and each layer's inputs and slopes, with the last row for 0."""
    inputs, slopes = [np.vstack([z, np.zeros_like(z[:1])])], []
    for layer in layers[:-1]:
        inputs.append(inputs[-1] @ layer[:-1] + layer[-1])
        slopes.append(np.empty_like(inputs[-1]))
        activate(inputs[-1].ravel(), slopes[-1].ravel())
    outputs = inputs[-1] @ layers[-1][:-1]
    return outputs[:-1] - outputs[-1], inputs, slopes


@numba.njit(fastmath=True, error_model="numpy")
def draw(data, rows, noise):
    """As for the train, each point moves a little, and its label by its gain."""
    z, demands = data.inputs[rows], data.demands[rows]
    for p, point in enumerate(rows):
        for i in range(z.shape[1]):
            move = data.scatter[point] * noise[p, i]
            z[p, i] += move
            for j in range(demands.shape[1]):
                demands[p, j] += data.gains[point, j, i] * move
    return z, demands


@numba.njit(error_model="numpy")
def loss_and_pulls(data, rows, demands, outputs):
    pulls, loss = np.zeros((len(rows) + 1, outputs.shape[1]), np.float32), 0.0
    for p, point in enumerate(rows):
        gap = 0.0
        for j in range(outputs.shape[1]):
            low, high, weight = data.limits[point, 0, j], data.limits[point, 1, j], data.weights[point, j]
            control, optimal = min(max(outputs[p, j], low), high), min(max(demands[p, j], low), high)
            gap += weight * (control - optimal) * (control + optimal - 2 * demands[p, j])
            pulls[p, j] = weight * (control - demands[p, j]) * (control != optimal)
        softening = np.sqrt(1 + abs(gap) / OUTLIER)
        loss += softening - 1
        for j in range(outputs.shape[1]):
            pulls[p, j] /= softening
            pulls[-1, j] -= pulls[p, j]
    return loss, pulls


@numba.njit(fastmath=True, error_model="numpy")
def adam(numbers, gradient, mean, square, rate):
    for i in range(len(numbers)):
        mean[i] += 0.1 * (gradient[i] - mean[i])
        square[i] += 0.01 * (gradient[i] ** 2 - square[i])
        numbers[i] -= rate * mean[i] / (np.sqrt(square[i]) + 1e-10)


def trained(data, base, sizes, rate, seconds):
    """Adam, with a short warm-up and a rate that falls linearly to zero at the end of the time."""
    random = np.random.default_rng(0)
    numbers = first_numbers(sizes, random)
    gradient = np.zeros_like(numbers)
    mean, square = np.zeros((2, len(numbers)))
    layers, gradients = layers_of(numbers, sizes), layers_of(gradient, sizes)
    noise = random.normal(size=(101, BATCH, sizes[0])).astype(np.float32)
    end = time.process_time() + seconds
    for step in itertools.count(1):
        rows = random.integers(len(data.inputs), size=BATCH)
        z, demands = draw(data, rows, noise[step % len(noise)])
        outputs, inputs, slopes = forward(layers, z)
        pulls = loss_and_pulls(data, rows, demands, outputs + z @ base)[1]
        for k in reversed(range(len(layers))):
            np.matmul(inputs[k].T, pulls, out=gradients[k][:-1])
            if k < len(layers) - 1:
                gradients[k][-1] = pulls.sum(axis=0)
            if k:
                pulls = pulls @ layers[k][:-1].T * slopes[k - 1]
        left = (end - time.process_time()) / seconds
        adam(numbers, gradient, mean, square, rate * max(min(step / 200, left), 0))
        if left <= 0:
            return layers


def validation_loss(layers, base, data):
    outputs = forward(layers, data.inputs)[0] + data.inputs @ base
    return loss_and_pulls(data, np.arange(len(outputs)), data.demands, outputs)[0]


@numba.njit(fastmath=True, error_model="numpy")
def evaluate(z, layers, base, out):
    """One point after another and in double precision, as the train's kernel does. Layers are stored by outputs."""
    first, second, last = layers
    a, b = np.ones(len(first) + 1), np.ones(len(second) + 1)
    for p in range(len(z)):
        for j in range(len(first)):
            total = first[j, -1]
            for i in range(z.shape[1]):
                total += first[j, i] * z[p, i]
            a[j] = total
        for j in range(len(first)):
            a[j] *= 0.5 + 0.5 * a[j] / np.sqrt(1 + a[j] * a[j])
        for j in range(len(second)):
            total = second[j, -1]
            for i in range(len(first)):
                total += second[j, i] * a[i]
            b[j] = total
        for j in range(len(second)):
            b[j] *= 0.5 + 0.5 * b[j] / np.sqrt(1 + b[j] * b[j])
        for j in range(len(last)):
            total = last[j, -1]
            for i in range(len(second)):
                total += last[j, i] * b[i]
            for i in range(z.shape[1]):
                total += base[j, i] * z[p, i]
            out[p, j] = total
    return out


def in_plant_units(layers, base, units):
    """The function from offsets (N, d) to the unsaturated controls' offsets (N, m)."""
    first, second, last = (layer.astype(float) for layer in layers)
    first[:-1] = units.onto @ first[:-1]
    packed = tuple(np.ascontiguousarray(layer.T) for layer in (first, second, last * units.controls))
    gain = np.ascontiguousarray((units.onto @ base * units.controls).T)

    def network(z):
        return evaluate(z, packed, gain, np.empty((len(z), len(gain))))

    packed[2][:, -1] -= network(np.zeros((1, len(base))))[0]
    return network


def times_per_control(controller, network, states):
    offsets = controller.problem.offsets(states)
    return best_times(lambda: controller(states), lambda: network(offsets), seconds=0.1) / len(states)


def matching_sizes(controller, base, units, states):
    sizes = None
    for width in range(16, 129, 4):
        wider = len(base), width, width, base.shape[1]
        layers = layers_of(first_numbers(wider, np.random.default_rng(0)), wider)
        ours, theirs = times_per_control(controller, in_plant_units(layers, base, units), states)
        if theirs <= ours or not sizes:
            sizes = wider
        elif theirs > 1.5 * ours:
            break
    return sizes


def standing(problem, feedback, trials):
    gaps = gaps_of(run_from(problem, feedback, trials.starts, time_allowed(trials), Stepping(3e-4)).costs, trials.costs)
    return f"{np.isfinite(gaps).sum()} of {len(gaps)}", f"{quantile(gaps, 0.5):.3%}", f"{quantile(gaps, 0.9):.2%}"


def measure(name):
    problem = plant(name)
    solve, starts = PathSource(problem, Purpose.FIT), Starts(problem)
    counts = (Use.FITTED, PATHS), (Use.HELD_OUT, VALIDATION), (Use.VERDICT, TRIALS)
    paths, held_out, trials = (solve(starts(use, count, 0)) for use, count in counts)
    trials = trials.take(trials.solved)
    trainer = Trainer.start(problem, paths, 0, 64, None)
    trainer.trained(0, lambda _: None)  # loads the kernels
    begun = time.process_time()
    trainer = trainer.trained(PATHS, lambda _: None)
    seconds = time.process_time() - begun
    controller, units, base = ttgc.Controller(trainer.law()), trainer.units, trainer.train.base.astype(np.float32)
    states = paths.states[paths.solved][:20].reshape(-1, problem.dimension)  # few, so that some timings are undisturbed
    sizes = matching_sizes(controller, base, units, states)
    trained(trainer.data, base, sizes, 0.0, 0.01)  # compiles
    validation = DataSet.of(problem, units, held_out, held_out.costs)
    candidates = {rate: trained(trainer.data, base, sizes, rate, seconds) for rate in RATES}
    rate = min(RATES, key=lambda rate: validation_loss(candidates[rate], base, validation))
    for factor in (1, 4):
        layers = candidates[rate] if factor == 1 else trained(trainer.data, base, sizes, rate, factor * seconds)
        network = in_plant_units(layers, base, units)

        def feedback(x, network=network):
            return np.clip(problem.holding + network(problem.offsets(x)[None])[0], *problem.control_bounds.T)

        ours, theirs = (f"{1e6 * each:.2f}" for each in times_per_control(controller, network, states))
        if factor == 1:
            row(name, "ttgc", f"{seconds:.1f}", ours, *standing(problem, controller, trials))
        label = f"two layers of {sizes[1]}, rate {rate}"
        row(name, label, f"{factor * seconds:.1f}", theirs, *standing(problem, feedback, trials))


if __name__ == "__main__":
    header("plant", "controller", "training, s", "µs per control", "settle", "median gap", "90th percentile")
    with training_threads(1):
        for name in ("quadrotor", "cart-pole"):
            measure(name)
