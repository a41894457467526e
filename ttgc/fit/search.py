"""What every method shares: the best train so far, and the result."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto

import numpy as np

from ttgc.fit.approximand import Approximand, Score
from ttgc.fit.options import FitOptions
from ttgc.runtime.arrays import Array
from ttgc.tt.cores import ranks_of, round_cores
from ttgc.tt.train import TensorTrain
from ttgc.work.progress import Monitor, Step

_USELESS = 0.9  # an error this large is hardly better than that of a constant
_TRIMMING_LOSS, _EXACT = 1.02, 1e-12  # dropping rank may raise the error by this factor, or to this
_TRUNCATIONS = 1e-1, 1e-2, 1e-3  # tried in turn, as shares of the error that is allowed
_log = logging.getLogger("ttgc")


class StopReason(StrEnum):
    """Each equals its name in lower case, as JSON has it."""

    CONVERGED = auto()
    MAX_SAMPLES = auto()
    MAX_RANK = auto()
    MAX_SWEEPS = auto()
    NODES = auto()
    NOISE = auto()
    STALLED = auto()
    STORE_EXHAUSTED = auto()
    ORIGIN = auto()
    MAX_PATHS = auto()
    GAP_STALLED = auto()
    NO_PATHS = auto()
    VERDICT = auto()
    SCENARIOS = auto()
    INTERRUPTED = auto()

    def __repr__(self) -> str:
        return repr(self.value)


ADVICE: dict[StopReason, str] = {
    StopReason.CONVERGED: "The held-out error is within the tolerance.",
    StopReason.MAX_SAMPLES: "The sample budget is spent. Raise max_samples or tol.",
    StopReason.MAX_RANK: "The rank limit holds the error up. Raise it, raise tol, or shrink the box.",
    StopReason.MAX_SWEEPS: "The sweep limit was reached. Raise max_sweeps or tol.",
    StopReason.NODES: (
        "The polynomials cannot resolve the function. Raise nodes; if it has a kink, raise tol or shrink the box."
    ),
    StopReason.NOISE: (
        "The samples are noisy, and the held-out error includes their noise. Raise tol or improve the sampler."
    ),
    StopReason.STALLED: (
        "More samples stopped helping: the function is not smooth or of low rank. Raise tol or shrink the box."
    ),
    StopReason.STORE_EXHAUSTED: "These samples do not support a smaller error. Add more, or fit with the solver.",
    StopReason.ORIGIN: (
        "The fit met the tolerance, but not with this treatment of the origin. Use origin 'smooth' or lower tol."
    ),
    StopReason.MAX_PATHS: "The limit on paths was reached before the gap. Raise max_paths or gap.",
    StopReason.GAP_STALLED: (
        "More paths stopped helping. Shrink [domain], loosen [bounds], raise gap, or try another seed."
    ),
    StopReason.NO_PATHS: (
        "No path to rest was found, so the controller is clipped LQR. Shrink [domain] or loosen [bounds]."
    ),
    StopReason.VERDICT: (
        "The fit met the gap on its own starts, but not on the verdict's. Lower gap, or try another seed."
    ),
    StopReason.SCENARIOS: "The whole loop fails in some of the verdict's scenarios.",
    StopReason.INTERRUPTED: (
        "This is the best round so far, and has no verdict. Run the fit again to finish it, or ttgc assess."
    ),
}


@dataclass(frozen=True)
class Outcome:
    """`error` is the relative L2 error of the gradient on held-out points. `samples` includes those points."""

    samples: int
    error: float
    stop_reason: StopReason
    gradient_weight: float
    history: tuple[Step, ...]

    @property
    def converged(self) -> bool:
        return self.stop_reason == StopReason.CONVERGED

    @property
    def advice(self) -> str:
        return ADVICE[self.stop_reason]


@dataclass(frozen=True)
class Fit(Outcome):
    function: TensorTrain
    caution: str = ""  # why the error may say too little

    @property
    def advice(self) -> str:
        return self.caution or super().advice


class Converged(Exception):
    """Ends a search as soon as a train meets the tolerance."""


class Search:
    """Scores the trains that the methods offer, and keeps the best. `both_ends` lets it sketch a long train so."""

    def __init__(
        self, approximand: Approximand, options: FitOptions, monitor: Monitor, *, both_ends: bool = False
    ) -> None:
        self.approximand, self.options, self.monitor, self.both_ends = approximand, options, monitor, both_ends
        self.history: list[Step] = []
        # Until something better comes, the best train is a constant.
        self.cores = [
            np.eye(size)[:1, :, None]
            for size in options.node_counts(approximand.dimension) or [2] * approximand.dimension
        ]
        self.cores[-1] = approximand.value_mean * self.cores[-1]
        self.score = approximand.score(self.cores)
        self.gradient_weight = options.gradient_weight if isinstance(options.gradient_weight, float) else 0.0

    def attempt(self, phase: str, work: Callable[[], Sequence[Array]], gradient_weight: float) -> float:
        """Run one phase and return the error of its train."""
        name = f"{phase} {1 + sum(step.phase.startswith(phase) for step in self.history)}"
        cores = self.monitor.run(name, work)
        score = self.approximand.score(cores)
        if self._is_better(score):
            self.cores, self.score, self.gradient_weight = list(cores), score, gradient_weight
        self.history.append(Step(name, len(self.approximand.ledger), max(ranks_of(cores)), min(score.error, 1e300)))
        self.monitor.record(self.history[-1])
        if score.bound <= self.options.tol:
            raise Converged
        return score.error

    def _is_better(self, score: Score) -> bool:
        if score.bound <= self.options.tol:
            return True
        if self.options.rank and not self.history:
            return bool(np.isfinite(score.error))
        # Where the gradients say nothing, as under heavy noise, they favour the flattest train. So values count too.
        if min(score.error, self.score.error) > _USELESS:
            return score.misfit <= self.score.misfit
        return score.error <= self.score.error

    def result(self, reason: StopReason) -> Fit:
        cores, score = (self.cores, self.score) if self.options.rank else self._trimmed()
        function = self.approximand.train(cores).in_basis(self.options.basis)
        reason = StopReason.CONVERGED if score.error <= self.options.tol else reason
        fit = Fit(
            len(self.approximand.ledger), score.error, reason, self.gradient_weight, tuple(self.history), function
        )
        if fit.converged and self.approximand.is_flat:
            fit = replace(fit, caution=_flatness(self.approximand.held_out.values))
            _log.warning("%s", fit.caution)
        return fit

    def _trimmed(self) -> tuple[list[Array], Score]:
        """Drop the rank that does not help on the held-out points."""
        allowed = max(_TRIMMING_LOSS * self.score.error, min(_EXACT, self.options.tol))
        if self.score.error <= self.options.tol:
            allowed = min(allowed, self.options.tol)
        elif self.history:
            allowed = self.score.error  # noise may hide most of a loss
        for share in _TRUNCATIONS:
            cores = round_cores(self.cores, share * min(allowed, 1))
            if ranks_of(cores) == ranks_of(self.cores):
                break
            if (score := self.approximand.score(cores)).error <= allowed:
                return cores, score
        return self.cores, self.score


def _flatness(values: Array) -> str:
    return (
        f"Every one of the {len(values):,} held-out samples was {f'{values[0]:g}' if values[0] else 'zero'}, so the "
        "train is that constant. If the function differs from it in a small region, shrink the box to that."
    )
