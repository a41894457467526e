"""The three methods: what each does next, and when it gives up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ttgc.fit.approximand import BudgetSpent
from ttgc.fit.cross import Cross, random_cores
from ttgc.fit.refinement import refine
from ttgc.fit.search import Converged, Fit, Search, StopReason
from ttgc.fit.sketch import SHORT_TRAIN, SketchPlan, sketch
from ttgc.fit.stored import regress_on_ledger
from ttgc.fit.survey import MOST_NODES, Noise, choose_nodes, measure_noise
from ttgc.runtime.arrays import Array, norm, uniform

# Noise is measured as the relative error that it alone shows. It matters from this share of a tolerance or an error.
_NOISY, _AT_NOISE = 0.5, 1.3
_NOISE_SAMPLES = 200  # a smaller budget is not spent on measuring it
_BASES_SHARE, _BASES_NOISE, _ROUNDING = 0.4, 0.1, 1e-14  # the bases' error: a share of the tolerance or of the noise
_WEIGHTS, _CROSS_WEIGHT, _WIDEST = (1, 1e-2, 1e2, 1e-4), 1e-2, 1e4  # gradient weights, as multiples of the natural one

_FIRST_RANK, _RESCUE_SWEEPS = 4, 2  # of the cross
_TRUNCATION, _SLOW, _TIGHTER = 0.1, 0.5, 5  # a sweep that leaves this share of the error divides the truncation by this

# The share of the tolerance that a sketch's truncations take, and its anchors: where regression follows, and where not.
_ROUGH, _CAREFUL = (0.4, 3), (0.3, 4)
_COARSE, _UNRESOLVED = 0.4, 0.7  # the bases' share of the error from which they get more nodes, and are all to blame
_REGRESSION_GAIN = 3  # about how much regression lowers a sketch's error
_AIM, _TIGHTENING = 0.7, (0.2, 0.6)  # the next sketch aims at this share of the tolerance, within these factors
_SMALL_BUDGET = 500_000  # samples times variables, on which a second regression takes seconds
_USEFUL_RANK = 5  # a sketch costs about this many fibres for each anchor and variable, or more
_LAST_OF_BUDGET, _EXACT = 0.1, 1e-13
# A basis gets more nodes if its error is above its part of this share of the tolerance, and this share of the largest.
_NODE_SHARE, _NODE_FLOOR = 0.3, 0.03
_FAR_OVER, _SMALL_STEP, _LARGE_STEP = 5, 0.2, 0.4


@dataclass
class _Progress:
    """Counts the steps since one last took the error below `gain` times what it was before."""

    gain: float
    patience: int
    idle: int = 0

    def record(self, error: float, before: float) -> None:
        self.idle = 0 if error < self.gain * before else self.idle + 1

    @property
    def is_idle(self) -> bool:
        return self.idle > 0

    @property
    def has_stalled(self) -> bool:
        return self.idle >= self.patience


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
                start = random_cores(nodes, options.rank or min(_FIRST_RANK, options.max_rank), options.seed, 7)
                reason = _cross_sweeps(search, start, weight, options.max_sweeps)
        if noise.relative > _NOISY * search.score.error:
            reason = StopReason.NOISE
    except Converged:
        reason = StopReason.CONVERGED
    except BudgetSpent:
        reason = StopReason.MAX_SAMPLES
    if reason == StopReason.MAX_SAMPLES and options.method == "auto" and _has_small_budget(search):
        _start_small(search)
    return search.result(reason)


def _has_small_budget(search: Search) -> bool:
    return search.options.max_samples * search.approximand.dimension <= _SMALL_BUDGET


def _start_small(search: Search) -> None:
    """Nodes and ranks were chosen for the tolerance. A small budget may serve a smaller train much better."""
    approximand = search.approximand
    if left := approximand.ledger.left:
        approximand.sample(2 * uniform((left, approximand.dimension), search.options.seed, 15) - 1)
    regress_on_ledger(search, from_fibres=False)


def _survey(search: Search) -> tuple[Noise, list[int]]:
    approximand, options = search.approximand, search.options
    noise = (
        measure_noise(approximand)
        if approximand.ledger.left > _NOISE_SAMPLES
        else Noise(0.0, np.zeros(approximand.dimension), 0.0)
    )
    error = max(_BASES_SHARE * options.tol, _BASES_NOISE * noise.relative, _ROUNDING)
    return noise, options.node_counts(approximand.dimension) or choose_nodes(
        approximand, error, noise, approximand.ledger.left // 4
    )


def _candidate_weights(search: Search, noise: Noise) -> list[float]:
    given, natural = search.options.gradient_weight, search.approximand.natural_weight
    if isinstance(given, float):
        return [given]
    if given == "auto":
        return [natural * factor for factor in _WEIGHTS]
    if search.options.method == "cross":
        return [natural * _CROSS_WEIGHT]
    if search.options.method == "auto" and noise.relative > _NOISY * search.options.tol:
        likeliest = (noise.value / norm(noise.gradient)) ** 2 * len(noise.gradient)
        return [natural, natural * float(np.clip(likeliest, 1 / _WIDEST, _WIDEST))]
    return [natural]


def _cross_sweeps(search: Search, start: Sequence[Array], weight: float, most: int) -> StopReason:
    approximand, options = search.approximand, search.options
    penalties = approximand.penalties(weight, by_error=False)
    cross = Cross(approximand, start, penalties, None if options.rank else options.max_rank, options.seed)
    # The tolerance is on the gradient, and the truncation is relative to the values.
    truncation = options.truncation or options.tol * min(
        1, _TRUNCATION / (approximand.weights.max() * approximand.value_size or 1)
    )
    least, progress = np.inf, _Progress(gain=0.9, patience=3)
    for _ in range(most):
        error = search.attempt("sweep", partial(cross.sweep, truncation, search.monitor.advance), weight)
        if error > _SLOW * least and options.truncation is None:
            truncation /= _TIGHTER
        progress.record(error, least)
        least = min(error, least)
        if progress.has_stalled:
            return (
                StopReason.MAX_RANK
                if search.history[-1].rank >= (options.rank or options.max_rank)
                else StopReason.STALLED
            )
    return StopReason.MAX_SWEEPS


def _sketch_rounds(search: Search, nodes: Sequence[int], noise: Noise, weights: Sequence[float]) -> StopReason:
    """Sketch, refine if the method is auto, then add what limits the error and go round again."""
    approximand, options = search.approximand, search.options
    auto, noisy = options.method == "auto", noise.relative > _NOISY * options.tol
    is_short = approximand.dimension <= SHORT_TRAIN
    share, anchors = _ROUGH if auto and is_short else _CAREFUL
    plan = SketchPlan(
        nodes=nodes,
        error=share * options.tol,
        anchors=anchors,
        max_rank=options.max_rank,
        seed=options.seed,
        penalties=approximand.penalties(weights[0], by_error=True),
        noise=noise.relative,
        both_ends=search.both_ends and not is_short,
    )
    if auto and _has_small_budget(search) and approximand.ledger.left < _USEFUL_RANK * anchors * sum(nodes):
        return StopReason.MAX_SAMPLES  # random points tell more than a few fibres
    basis_errors, drawn, progress = np.zeros(approximand.dimension), 0, _Progress(gain=0.75, patience=2)

    def one_pass() -> list[Array]:
        result = sketch(approximand, plan, search.monitor.advance)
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
        coarse = not noisy and norm(basis_errors) > _COARSE * min(sketched, _REGRESSION_GAIN * search.score.error)
        finer = _more_nodes(plan.nodes, basis_errors, options.tol) if coarse and not options.nodes else plan.nodes
        if auto:
            drawn = refine(search, finer, weights, noisy, drawn)
        error = search.score.error
        progress.record(error, before)
        if noisy and (error < _AT_NOISE * noise.relative or progress.is_idle):
            return StopReason.NOISE
        if approximand.ledger.left < _LAST_OF_BUDGET * options.max_samples:
            return StopReason.MAX_SAMPLES
        unresolved = coarse and norm(basis_errors) > _UNRESOLVED * error
        if unresolved and (progress.is_idle or list(finer) == list(plan.nodes)):
            return StopReason.NODES
        if at_max_rank and (progress.is_idle or not coarse):
            return StopReason.MAX_RANK
        if progress.has_stalled or error < _EXACT:
            # Random anchors can miss a localised feature, which the cross's adaptive points may find.
            if auto:
                _cross_sweeps(search, search.cores, weights[0], _RESCUE_SWEEPS)
            return StopReason.STALLED
        tighter = plan.error * float(np.clip(_AIM * options.tol / error, *_TIGHTENING))
        more = 0 if unresolved else max(1, plan.anchors // 2)
        plan = replace(plan, nodes=finer, error=tighter, anchors=plan.anchors + more)
    return StopReason.MAX_SWEEPS


def _more_nodes(nodes: Sequence[int], errors: Array, tol: float) -> list[int]:
    """Raise the counts of the variables whose bases exceed their share of the tolerance."""
    excess = errors / max(_NODE_SHARE * tol / np.sqrt(len(nodes)), _NODE_FLOOR * errors.max())
    steps = [
        0 if over <= 1 else max(1, round(size * (_SMALL_STEP if over < _FAR_OVER else _LARGE_STEP)))
        for size, over in zip(nodes, excess)
    ]
    return [max(size, min(size + step, MOST_NODES)) for size, step in zip(nodes, steps)]
