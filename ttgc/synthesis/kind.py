"""Which kind of fit a problem gets."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ttgc.errors import InputError, SampleError
from ttgc.evaluation.runs import quantile
from ttgc.evaluation.wording import percent
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import Paths
from ttgc.samplers.sdre.sampler import SDRESampler
from ttgc.synthesis.loop.stock import Stock
from ttgc.synthesis.options import SynthesisOptions

NO_SDRE = "SDRE has no solution at some states"
_STRIDE = 2  # SDRE is tried at one point in so many
_ROOM = 0.5  # SDRE must stay within this part of the gap, since few starts speak for it


class Kind(Enum):
    BOX = auto()  # as the settings ask; its verdict only informs
    SDRE = auto()  # a box fit on trial: the closed-loop fit follows if it misses the gap
    LOOP = auto()


class Choice(NamedTuple):
    kind: Kind
    reason: str | None = None  # None if the settings name the kind


def choose_fit(
    problem: Problem, options: SynthesisOptions, probes: Callable[[], Paths], stock: Stock | None = None
) -> Choice:
    """`probes` gives a few optimal paths, and is called only if SDRE has to be held against them."""
    if stock and stock.paths and (options.asks_for != "box" or (stock.only and not stock.samples)):
        return Choice(Kind.LOOP, f"the store holds {stock.paths:,} of them")
    if stock and (stock.samples or stock.only) and options.asks_for == "auto" and not problem.affine.obstacle:
        return Choice(Kind.BOX)
    if options.asks_for != "auto":
        return Choice(Kind.BOX if options.asks_for == "box" else Kind.LOOP)
    if problem.is_bounded:
        return Choice(Kind.LOOP, "SDRE cannot keep to [bounds]")
    if problem.affine.obstacle:
        return Choice(Kind.LOOP, f"SDRE cannot express the problem ({problem.affine.obstacle})")
    if options.starts is not None:
        return Choice(Kind.LOOP, "a box fit cannot use the given starts")
    paths = probes()
    paths = paths.take(paths.solved & (paths.costs > 0))
    if not len(paths):
        return Choice(Kind.LOOP, "there is no optimal path to hold SDRE against")
    try:
        loss = _sdre_loss(problem, paths)
    except (SampleError, InputError):
        return Choice(Kind.LOOP, NO_SDRE)
    if loss > _ROOM * options.gap:
        return Choice(Kind.LOOP, f"SDRE's control would cost about {percent(loss)} more than theirs")
    return Choice(Kind.SDRE, "its control is nearly optimal here")


def _sdre_loss(problem: Problem, paths: Paths) -> float:
    """The gap that SDRE's controls would have from nine starts in ten, to second order in their errors."""
    states = paths.states[:, ::_STRIDE].reshape(-1, problem.dimension)
    controls = problem.holding + problem.affine.steer(states, SDRESampler(problem)(states)[1])
    errors = controls.reshape(len(paths), -1, len(problem.controls)) - paths.controls[:, ::_STRIDE]
    durations = paths.durations.reshape(len(paths), -1, _STRIDE).sum(axis=2)
    return quantile(np.einsum("pki,ij,pkj,pk->p", errors, problem.R, errors, durations) / paths.costs, 0.9)
