"""The three methods: what each does next, and when it gives up."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ttgc.arrays import Array, norm
from ttgc.fit.cross import Cross, random_cores
from ttgc.fit.refinement import refine
from ttgc.fit.search import Converged, Fit, Search, StopReason
from ttgc.fit.sketch import SketchPlan, sketch
from ttgc.fit.survey import MOST_NODES, Noise, choose_nodes, measure_noise
from ttgc.fit.target import BudgetSpent

_SHORT_TRAIN = 32  # up to here regression is cheap, so a rough sketch followed by it takes the fewest samples


def run_search(search: Search) -> Fit:
    """Run the method of `search.options` until it converges or gives up."""
    options = search.options
    if search.score.bound <= options.tol and options.method != "cross":
        return search.result(StopReason.CONVERGED)
    reason: StopReason = StopReason.STALLED
    try:
        noise, nodes = search.monitor.run("survey", partial(_survey, search))
        weights = _candidate_weights(search, noise)
        if options.method == "auto":
            reason = _sketch_rounds(search, nodes, noise, weights)
        for weight in weights if options.method != "auto" else ():
            if options.method == "sketch":
                reason = _sketch_rounds(search, nodes, noise, [weight])
            else:
                start = random_cores(nodes, options.rank or min(4, options.max_rank), options.seed, 7)
                reason = _cross_sweeps(search, start, weight, options.max_sweeps)
        if noise.relative > 0.5 * search.score.error:
            reason = StopReason.NOISE
    except Converged:
        reason = StopReason.CONVERGED
    except BudgetSpent:
        reason = StopReason.MAX_SAMPLES
    return search.result(reason)


def _survey(search: Search) -> tuple[Noise, list[int]]:
    target, options = search.target, search.options
    noise = measure_noise(target) if target.ledger.left > 200 else Noise(0.0, np.zeros(target.dimension), 0.0)
    error = max(0.4 * options.tol, 0.1 * noise.relative, 1e-14)
    return noise, options.node_counts(target.dimension) or choose_nodes(target, error, noise, target.ledger.left // 4)


def _candidate_weights(search: Search, noise: Noise) -> list[float]:
    given, natural = search.options.gradient_weight, search.target.natural_weight
    if isinstance(given, float):
        return [given]
    if given == "auto":
        return [natural * factor for factor in (1, 1e-2, 1e2, 1e-4)]
    if search.options.method == "cross":
        return [natural * 1e-2]
    if search.options.method == "auto" and noise.relative > 0.5 * search.options.tol:
        likeliest = (noise.value / norm(noise.gradient)) ** 2 * len(noise.gradient)
        return [natural, natural * float(np.clip(likeliest, 1e-4, 1e4))]
    return [natural]


def _cross_sweeps(search: Search, start: Sequence[Array], weight: float, most: int) -> StopReason:
    target, options = search.target, search.options
    penalties = target.penalties(weight, by_error=False)
    cross = Cross(target, start, penalties, None if options.rank else options.max_rank, options.seed)
    # The tolerance is on the gradient, and the truncation is relative to the values.
    truncation = options.truncation or options.tol * min(1, 0.1 / (target.weights.max() * target.value_size or 1))
    least, idle = np.inf, 0
    for _ in range(most):
        error = search.attempt("sweep", partial(cross.sweep, truncation, search.monitor.advance), weight)
        if error > 0.5 * least and options.truncation is None:
            truncation /= 5
        idle, least = 0 if error < 0.9 * least else idle + 1, min(error, least)
        if idle == 3:
            return (
                StopReason.MAX_RANK
                if search.history[-1].rank >= (options.rank or options.max_rank)
                else StopReason.STALLED
            )
    return StopReason.MAX_SWEEPS


def _sketch_rounds(search: Search, nodes: Sequence[int], noise: Noise, weights: Sequence[float]) -> StopReason:
    """Sketch, refine if the method is auto, then add what limits the error and go round again."""
    target, options = search.target, search.options
    auto, noisy = options.method == "auto", noise.relative > 0.5 * options.tol
    rough = auto and target.dimension <= _SHORT_TRAIN
    penalties = target.penalties(weights[0], by_error=True)
    plan = SketchPlan(
        nodes, (0.4 if rough else 0.3) * options.tol, 3 if rough else 4, options.max_rank, options.seed, penalties,
        noise.relative,
    )  # fmt: skip
    basis_errors, drawn, idle = np.zeros(target.dimension), 0, 0

    def one_pass() -> list[Array]:
        result = sketch(target, plan, search.monitor.advance)
        basis_errors[:] = result.basis_errors
        return result.cores

    for number in range(options.max_sweeps):
        before = search.score.error if number else np.inf
        try:
            sketched = search.attempt("sketch", one_pass, weights[0])
        except BudgetSpent:
            if auto:
                refine(search, plan.nodes, weights, noisy, drawn)
            raise
        at_max_rank = search.history[-1].rank >= options.max_rank
        coarse = not noisy and norm(basis_errors) > 0.4 * min(sketched, 3 * search.score.error)
        finer = _more_nodes(plan.nodes, basis_errors, options.tol) if coarse and not options.nodes else plan.nodes
        if auto:
            drawn = refine(search, finer, weights, noisy, drawn)
        error = search.score.error
        idle = 0 if error < 0.75 * before else idle + 1
        if noisy and (error < 1.3 * noise.relative or idle):
            return StopReason.NOISE
        if target.ledger.left < 0.1 * options.max_samples:
            return StopReason.MAX_SAMPLES
        unresolved = coarse and norm(basis_errors) > 0.7 * error
        if unresolved and (idle or list(finer) == list(plan.nodes)):
            return StopReason.NODES
        if at_max_rank and (idle or not coarse):
            return StopReason.MAX_RANK
        if idle == 2 or error < 1e-13:
            # Random anchors can miss a localised feature, which the cross's adaptive points may find.
            if auto:
                _cross_sweeps(search, search.cores, weights[0], 2)
            return StopReason.STALLED
        tighter = plan.error * float(np.clip(0.7 * options.tol / error, 0.2, 0.6))
        more = 0 if unresolved else max(1, plan.anchors // 2)
        plan = replace(plan, nodes=finer, error=tighter, anchors=plan.anchors + more)
    return StopReason.MAX_SWEEPS


def _more_nodes(nodes: Sequence[int], errors: Array, tol: float) -> list[int]:
    """Raise the counts of the variables whose bases exceed their share of the tolerance."""
    excess = errors / max(0.3 * tol / np.sqrt(len(nodes)), 0.03 * errors.max())
    steps = [0 if over <= 1 else max(1, round(size * (0.2 if over < 5 else 0.4))) for size, over in zip(nodes, excess)]
    return [max(size, min(size + step, MOST_NODES)) for size, step in zip(nodes, steps)]
