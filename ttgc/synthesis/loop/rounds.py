"""The closed-loop fit: rounds of optimal paths where the controller does worst, and of training on all paths so far."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ttgc.control.controller import Controller, guide_key, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.errors import InputError
from ttgc.evaluation.examiner import Examiner
from ttgc.evaluation.labour import Report
from ttgc.evaluation.path_source import PathSource
from ttgc.evaluation.runs import kept_costs, quantile, soft_excesses, time_allowed
from ttgc.evaluation.starts import Use
from ttgc.evaluation.verdict import stepping_for
from ttgc.fit.search import StopReason
from ttgc.kernels.integration import Runs, Stepping
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.simulation.runs import run_from
from ttgc.synthesis.loop.held_out import MOST_HELD_OUT, first_count, held_out_starts
from ttgc.synthesis.loop.local_stability import sluggish_starts
from ttgc.synthesis.loop.scores import Score, Trial
from ttgc.synthesis.loop.state import FitState, Order, Phase, Round, generator
from ttgc.synthesis.loop.stock import Stock, share_out
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.synthesis.loop.visits import screened_runs, starts_around, states_on_runs
from ttgc.synthesis.options import SynthesisOptions
from ttgc.work.sampling import row_keys

MOST_CONTROLS = 64
MOST_VARYING = 8
_GROWTH = 1.35  # of the new paths from round to round
_MOST_NEW = 3000
_LAST_BATCH = 1.4  # times its size, a round takes all the paths that are left
_PRESSED_SHARE = 0.3  # of the default limit on paths, with limits on states, which make each far dearer
# Once the gap is met, so many more rounds may go to the worst starts, or to a slow gain at the equilibrium.
_TAIL_ROUNDS = 1
_SLUGGISH_ROUNDS = 2
_SCREENED = 3000  # further runs that look for starts that do not settle
_SCREENING_WORK = 1e6  # runs times states squared
_MOST_SUSPECTS = 48  # of those starts get a path
_PER_SUSPECT = 40  # between limits, so many further paths start around each
_NEAR = 3.0  # margins; further paths start where a run comes this near a limit
_LEAST_GAIN = 0.05
_PATIENCE = 5  # the fit has stalled after this many rounds without that gain
_REVIEW_PATIENCE = 3  # the same, for rounds on stored paths alone
_REVIEWED = 3  # such a round trains as long as if one in so many of them were new
_TOP_UP = 32  # where they fall just short, one path for so many of them is added, and then twice as many each round
_FEWEST_NEW = 8
_LAST_SHARE = 25  # the last of so many parts of the limit on paths is not worth a round
_VERDICTS = 3  # a fit learns from the starts of a verdict that it missed, and gets one on new starts
_log = logging.getLogger("ttgc")


class LoopFit:
    """`init`, and then `step` until the phase is DONE. All that changes is in the state.

    With a `stock` the fit begins on its paths, and solves others only once those have nothing more to teach.
    """

    def __init__(
        self, source: PathSource, examiner: Examiner, options: SynthesisOptions, stock: Stock | None = None
    ) -> None:
        check_size(source.problem)
        self._problem = source.problem
        self._source = source
        self._examiner = examiner
        self._starts = examiner.starts
        self._monitor = examiner.monitor
        self._labour = examiner.labour
        self._options = _with_limit(options, source.problem)
        self._stock = stock
        self._may_solve = not (stock and stock.only)

    def init(self, draw: int) -> FitState:
        """Order the first paths, and try LQR on the held-out ones."""
        options = self._options
        count = first_count(self._starts)
        starts = held_out_starts(self._starts, options, count)
        if self._stock and self._stock.paths and (state := self._init_from(self._stock, starts, draw)):
            return state
        if not self._may_solve:
            raise InputError(
                "the store holds too few optimal paths of this problem to train on some and hold out others. "
                "Use --reuse, which solves what is missing."
            )
        batch = min(count, options.path_limit - len(starts))
        first = Order(self._starts(Use.FITTED, batch, options.seed, 0))
        for each in (starts, first.starts):
            self._source.prefetch(self._monitor, each)
        state = _counted(self._first_state(starts, draw), first)
        return replace(state, batch=batch, ordered=first, used_starts=batch)

    def _init_from(self, stock: Stock, starts: Array, draw: int) -> FitState | None:
        """None if the stock has nothing to train on."""
        stored = self._monitor.run("read the store", stock.read)
        # A fit that missed a verdict has stored paths from that verdict's starts.
        draws = range(draw, draw + _VERDICTS + 1)
        unseen = np.vstack([self._starts(Use.VERDICT, self._examiner.count, each) for each in draws])
        shares = share_out(stored, self._starts, starts, unseen, only=stock.only)
        if not (len(shares.typical) and len(shares.held_out)):
            return None
        state = self._first_state(shares.held_out, draw)
        if not state.held_out.inside.any():
            return None
        trainer = self._new_trainer(shares.typical)()
        return replace(
            state,
            trainer=trainer.with_paths(shares.typical.take(slice(0)), shares.others, shares.whole_costs),
            held_out_draw=shares.held_out_draw,
            stored=len(shares.typical) + len(shares.others),
            is_reviewing=True,
            paths=min(state.paths, len(starts)),
            used_starts=shares.used_starts,
        )

    def _first_state(self, starts: Array, draw: int) -> FitState:
        self._examiner.prefetch(draw)
        held_out = self._monitor.run("held-out paths", partial(self._source, starts))
        lqr = self._try(Controller(LoopLaw.lqr(self._problem)), held_out)
        state = FitState(
            phase=Phase.FIRST_ROUND,
            draw=draw,
            held_out=held_out,
            optimal=self._lowered(_kept(held_out), lqr),
            lqr=lqr,
            best=lqr,
            latest=lqr,
            suspects=held_out.take(slice(0)),
            near=starts[:0],
            trainer=None,
            random=dict(np.random.default_rng([self._options.seed, 2]).bit_generator.state),
            unsolved=int((~held_out.solved).sum()),
        )
        return _counted(state, Order(starts))

    def _new_trainer(self, first: Paths) -> Callable[[], Trainer]:
        options = self._options
        return partial(Trainer.start, self._problem, first, options.seed, options.max_rank, self._starts.trials)

    def step(self, state: FitState) -> FitState:
        if state.phase == Phase.VERDICT:
            return self._verdict(state)
        if state.is_reviewing:
            return self._review(state)
        return self._first_round(state) if state.phase == Phase.FIRST_ROUND else self._round(state)

    def with_rival(self, state: FitState, rival: Controller) -> FitState | None:
        """With `rival` as the best controller. None unless it does better on the held-out starts."""
        trial = self._try(rival, state.held_out)
        optimal = self._lowered(state.optimal, trial)
        own = Trial(state.best.controller, state.best.costs)
        if not trial.score(optimal).is_better(own.score(optimal), self._options.gap):
            return None
        return replace(state, best=trial, optimal=optimal, draw=max(state.draw, law_of(rival).region.draw))

    def _first_round(self, state: FitState) -> FitState:
        state, first = self._monitor.run("paths 1", partial(self._collect, state))
        if not ((first.solved & (first.costs > 0)).any() and state.held_out.inside.any()):
            return replace(state, phase=Phase.VERDICT, reason=StopReason.NO_PATHS)
        return self._train_and_score(state, self._new_trainer(first), state.batch)

    def _review(self, state: FitState) -> FitState:
        assert state.trainer
        none = state.suspects.take(slice(0))
        new = (none, state.suspects, state.suspects.costs)
        prepare = partial(_extended, state.trainer, state.held_out if state.rounds else None, *new)
        return self._train_and_score(state, prepare, min(state.stored // _REVIEWED, _MOST_NEW))

    def _round(self, state: FitState) -> FitState:
        trainer = state.trainer
        assert trainer
        if self._problem.has_margin and len(state.rounds) > 1 and state.rounds[-1].settled < 1:
            trainer = trainer.more_cautious()
        # Only a path shows that a lost start is reachable, so the screening after this round needs some.
        spare = max(self._left(state) - _MOST_SUSPECTS, self._left(state) // 2, 2)
        batch = self._next_batch(state)
        state = replace(state, batch=batch if spare > _LAST_BATCH * batch else spare)
        state, new = self._monitor.run(f"paths {len(state.rounds) + 1}", partial(self._new_paths, state))
        if state.is_far and not self._problem.has_margin and self._left(state) > 2 * state.batch:
            # Workers solve these during the training.
            state = self._order(state, self._next_batch(state) // 2, len(state.rounds) + 1)
        return self._train_and_score(state, partial(_extended, trainer, state.held_out, *new), state.batch)

    def _next_batch(self, state: FitState) -> int:
        is_top_up = state.stored and state.batch < first_count(self._starts)
        return min(int((2 if is_top_up else _GROWTH) * state.batch), _MOST_NEW)

    def _new_paths(self, state: FitState) -> tuple[FitState, tuple[Paths, Paths, Array]]:
        """Half from fresh starts, and half from states on the controller's runs, with the whole costs."""
        guide = state.latest.controller
        state, fresh = self._collect(
            state
            if state.ordered
            else self._order(state, max(state.batch // 2 - len(state.near), state.batch // 6), len(state.rounds))
        )
        near = state.near[: min(state.batch // 2, self._left(state) // 2)]
        state, pressed = self._solve(state, Order(near, guide))
        paths = Paths.join([fresh, state.suspects, pressed])
        paths = paths.take(paths.solved)
        count = min(state.batch - state.batch // 2, self._left(state))
        starts, whole_costs, random = self._labour.do(partial(_visits, guide, paths, count, state.random))
        state, visited = self._solve(replace(state, random=random), Order(starts, guide))
        return state, (paths, visited, whole_costs)

    def _train_and_score(self, state: FitState, prepare: Callable[[], Trainer], new_paths: int) -> FitState:
        gap = self._options.gap
        number = len(state.rounds) + 1
        report = partial(self._monitor.advance, rank=state.trainer.train.rank if state.trainer else 0)
        training = partial(self._labour.do_reporting, partial(_trained, prepare, new_paths), report)
        trainer, law = self._monitor.run(f"training {number}", training)
        state = replace(state, trainer=trainer)
        state = self._monitor.run(f"screening {number}", partial(self._screen, state, Controller(law)))
        score = state.latest.score(state.optimal)
        is_better = _has_only_lqr(state) or score.is_better(state.best.score(state.optimal), gap)
        if is_better and score.beats(state.lqr.score(state.optimal)):
            state = replace(state, best=state.latest)
        state = _recorded(state, score, trainer.train.rank)
        self._monitor.record(state.rounds[-1])
        return self._decide(replace(state, is_far=score.is_far(gap)))

    def _decide(self, state: FitState) -> FitState:
        """Another round, or the verdict."""
        gap = self._options.gap
        best = (state.latest if _has_only_lqr(state) else state.best).score(state.optimal)
        is_stalled = state.idle >= (_REVIEW_PATIENCE if state.is_reviewing else _PATIENCE)
        fewest = max(self._options.path_limit // _LAST_SHARE, 2)
        is_spent = self._left(state) < fewest and state.ordered is None
        is_over = is_stalled or (is_spent and not state.is_reviewing)
        if best.meets(gap):
            if is_over or state.polished >= _polishing(best, gap):
                return replace(state, phase=Phase.VERDICT, reason=StopReason.CONVERGED)
            return replace(state, phase=Phase.ROUND, polished=state.polished + 1)
        if state.is_reviewing and not is_spent and (is_stalled or (state.idle and state.is_far)):
            batch = first_count(self._starts) if state.is_far else _top_up(state) // 2
            return replace(state, phase=Phase.ROUND, is_reviewing=False, batch=batch, idle=0)
        if not is_over:
            return replace(state, phase=Phase.ROUND)
        if not self._may_solve:
            return replace(state, phase=Phase.VERDICT, reason=StopReason.STORE_EXHAUSTED)
        is_limited = state.is_reviewing or not is_stalled
        return replace(
            state, phase=Phase.VERDICT, reason=StopReason.MAX_PATHS if is_limited else StopReason.GAP_STALLED
        )

    def _screen(self, state: FitState, controller: Controller) -> FitState:
        """Try the controller on the held-out starts, and if it loses few of them, on many more."""
        gap = self._options.gap
        trial = self._try(controller, state.held_out)
        optimal = self._lowered(state.optimal, trial)
        state = replace(
            state, latest=trial, optimal=optimal, suspects=state.held_out.take(slice(0)), near=state.near[:0]
        )
        score = trial.score(optimal)
        # Fresh starts will show enough lost ones, but too few that come near a limit.
        if score.lost * len(score.gaps) > _MOST_SUSPECTS / 10 and not (self._problem.has_margin and score.lost < 0.5):
            return state
        if state.is_reviewing and not score.meets(gap):
            return state
        state = self._find_suspects(state)
        while state.latest.score(state.optimal).is_close(gap) and len(more := self._further_starts(state)):
            state = self._hold_out(state, more)
        return state

    def _find_suspects(self, state: FitState) -> FitState:
        """Find the share of the screened starts that is reachable and lost. Their paths go into the next round."""
        controller = state.latest.controller
        seed = self._options.seed
        sluggish = partial(sluggish_starts, controller, seed)
        slow_starts, slow_share = self._labour.do(sluggish) if self._problem.varying else sluggish()
        state = replace(state, latest=state.latest._replace(sluggish=slow_share))
        if not self._may_solve:  # only a path shows that a lost start is reachable
            return state
        count = min(_SCREENED, int(_SCREENING_WORK / self._problem.dimension**2))
        starts = self._starts(Use.SCREENED, count, seed, len(state.rounds), used=state.used_starts)
        runs = self._labour.runs(partial(screened_runs, controller), starts, 2 * time_allowed(state.held_out).max())
        failed = np.flatnonzero(np.isinf(kept_costs(runs)))
        # The less a run passes a limit, the more likely it is that its start is reachable.
        lost = starts[failed[np.argsort(runs.excesses[failed], kind="stable")]]
        most = min(_MOST_SUSPECTS, _top_up(state)) if state.is_reviewing else _MOST_SUSPECTS
        state, suspects = self._solve(state, Order(lost[: min(most, self._left(state))]))
        reachable = suspects.inside.sum() / max(len(lost) if self._problem.has_margin else len(suspects), 1)
        state, slow = self._solve(state, Order(slow_starts[: min(most, self._left(state))]))
        share = float(reachable * len(lost) / max(len(starts), 1))
        latest = state.latest._replace(screened=share)
        is_near = np.isfinite(kept_costs(runs)) & (
            soft_excesses(self._problem, runs) > -_NEAR * self._problem.numbers.margin
        )
        near = starts[is_near]
        if self._problem.has_margin:
            failing = suspects.starts[suspects.inside]
            count = min(_PER_SUSPECT * len(failing), self._next_batch(state) // 3)
            random = np.random.default_rng([seed, 3, len(state.rounds)])
            near = np.vstack([starts_around(self._problem, failing, count, random), near])
        return replace(state, latest=latest, suspects=Paths.join([suspects, slow]), near=near)

    def _further_starts(self, state: FitState) -> Array:
        """As many held-out starts again, unless the next round would take fewer paths."""
        count = len(state.held_out)
        more = min(count, MOST_HELD_OUT - count, self._left(state))
        if more > 2 * self._next_batch(state):
            more = 0
        return held_out_starts(self._starts, self._options, count + more, state.held_out_draw)[count:]

    def _hold_out(self, state: FitState, starts: Array) -> FitState:
        state, paths = self._solve(state, Order(starts))

        def extended(trial: Trial) -> Trial:
            return trial._replace(costs=np.r_[trial.costs, self._try(trial.controller, paths).costs])

        lqr = extended(state.lqr)
        best = lqr if _has_only_lqr(state) else extended(state.best)
        latest = extended(state.latest)
        optimal = self._lowered(np.r_[state.optimal, _kept(paths)], lqr, best, latest)
        held_out = Paths.join([state.held_out, paths])
        return replace(state, held_out=held_out, optimal=optimal, lqr=lqr, best=best, latest=latest)

    def _verdict(self, state: FitState) -> FitState:
        gap = self._options.gap
        if state.trainer:
            state = self._monitor.run("value function", partial(self._with_value, state, state.trainer))
        law = cast("LoopLaw", law_of(state.best.controller))
        draw = state.draw
        verdict = self._examiner.verdict(state.best.controller, draw)
        has_new_starts = state.misses + 1 < _VERDICTS and self._starts.trials is None
        if state.reason == StopReason.CONVERGED and not verdict.meets(gap) and has_new_starts and self._may_solve:
            _log.info("Going on, since the controller missed the gap in its verdict.")
            return self._after_miss(replace(state, draw=draw + 1, misses=state.misses + 1), verdict.worst_paths(gap))
        if verdict.is_worse_than_lqr and not self._problem.varying:
            _log.info("Keeping clipped LQR, since the fitted controller did worse in its verdict.")
            law = replace(law, control=LoopLaw.lqr(self._problem).control)
            draw += 1
            verdict = self._examiner.verdict(Controller(law), draw)
        missed = StopReason.VERDICT if state.reason == StopReason.CONVERGED else state.reason
        controller = Controller(replace(law, region=replace(law.region, draw=draw)))
        return replace(
            state.without_trainer(),
            phase=Phase.DONE,
            best=state.best._replace(controller=controller),
            reason=StopReason.CONVERGED if verdict.meets(gap) else missed,
            verdict=verdict,
        )

    def _after_miss(self, state: FitState, worst: Paths) -> FitState:
        if self._left(state) < len(worst) + 2:
            return replace(state, reason=StopReason.MAX_PATHS)
        state, suspects = self._solve(state, Order(worst.starts))
        # The verdict's wide search may have found a cheaper kind of path.
        suspects, _ = suspects.improved(np.arange(len(worst)), worst)
        # Count one start as lost, so that the old best no longer meets the gap.
        best = state.best._replace(screened=1 / len(state.held_out))
        if state.is_reviewing:
            state = replace(state, is_reviewing=False, batch=_top_up(state) // 2, idle=0)
        return replace(state, phase=Phase.ROUND, best=best, latest=best, suspects=suspects, is_far=False, polished=0)

    def _with_value(self, state: FitState, trainer: Trainer) -> FitState:
        """Finish the train of V, and put it beside the best control."""
        best = cast("LoopLaw", law_of(state.best.controller))
        trainer = self._labour.do_reporting(trainer.with_value, partial(self._monitor.advance, rank=max(best.ranks)))
        if state.ordered:  # or a rerun would find only some of them in the store
            state, _ = self._collect(state)
        controller = Controller(replace(trainer.law(), control=best.control, safety=best.safety))
        return replace(state, trainer=trainer, best=state.best._replace(controller=controller))

    def _try(self, controller: Controller, held_out: Paths) -> Trial:
        run = _runner(controller, stepping_for(self._options.gap))
        return Trial(controller, kept_costs(self._labour.runs(run, held_out.starts, time_allowed(held_out))))

    def _lowered(self, optimal: Array, *trials: Trial) -> Array:
        """A run that is cheaper than the optimum shows a better one, unless it may have used the margin."""
        if self._problem.has_margin:
            return optimal
        return np.asarray(np.min([optimal, *(trial.costs for trial in trials)], axis=0))

    def _left(self, state: FitState) -> int:
        return self._options.path_limit - state.paths if self._may_solve else 0

    def _order(self, state: FitState, count: int, number: int) -> FitState:
        """Fresh starts for the round after round `number`."""
        stream = state.stored + number  # an earlier fit with this seed has used the first ones
        starts = self._starts(Use.FITTED, count, self._options.seed, stream, used=state.used_starts)
        order = Order(starts, state.latest.controller)
        self._source.prefetch(self._monitor, *order)
        return replace(_counted(state, order), ordered=order, used_starts=state.used_starts + count)

    def _collect(self, state: FitState) -> tuple[FitState, Paths]:
        assert state.ordered
        paths = self._source(*state.ordered)
        return replace(state, ordered=None, unsolved=state.unsolved + int((~paths.solved).sum())), paths

    def _solve(self, state: FitState, order: Order) -> tuple[FitState, Paths]:
        paths = self._source(*order)
        return replace(_counted(state, order), unsolved=state.unsolved + int((~paths.solved).sum())), paths


def _with_limit(options: SynthesisOptions, problem: Problem) -> SynthesisOptions:
    if options.max_paths or not problem.has_margin:
        return options
    return options.model_copy(update={"max_paths": int(_PRESSED_SHARE * options.path_limit)})


def check_size(problem: Problem) -> None:
    if len(problem.controls) > MOST_CONTROLS:
        raise InputError(
            f"controls: the closed-loop fit takes up to {MOST_CONTROLS}, and there are {len(problem.controls)}. "
            "Drive several actuators from one control, or use a box fit (--method auto)."
        )
    if len(problem.varying) > MOST_VARYING:
        raise InputError(
            f"[varying]: a fit takes up to {MOST_VARYING} parameters, and there are {len(problem.varying)}. "
            "Fix those that matter least, or make several depend on one."
        )


def _extended(trainer: Trainer, held_out: Paths | None, fresh: Paths, beside: Paths, whole_costs: Array) -> Trainer:
    """Without `held_out` the train keeps its size."""
    return (trainer if held_out is None else trainer.grown(held_out)).with_paths(fresh, beside, whole_costs)


def _trained(prepare: Callable[[], Trainer], new_paths: int, report: Report) -> tuple[Trainer, LoopLaw]:
    trainer = prepare().trained(new_paths, report)
    return trainer, trainer.law()


def _visits(guide: Controller, paths: Paths, count: int, before: dict[str, Any]) -> tuple[Array, Array, dict[str, Any]]:
    """Also returns the state of the generator afterwards."""
    random = generator(before)
    return *states_on_runs(guide, paths, count, random), dict(random.bit_generator.state)


def _runner(controller: Controller, stepping: Stepping) -> Callable[[Array, Array], Runs]:
    return partial(run_from, controller.problem, controller, stepping=stepping)


def _polishing(score: Score, gap: float) -> int:
    return _SLUGGISH_ROUNDS if score.sluggish else _TAIL_ROUNDS if score.has_tail(gap) else 0


def _kept(paths: Paths) -> Array:
    """Their costs, where they keep the margin."""
    return np.where(paths.inside, paths.costs, np.inf)


def _top_up(state: FitState) -> int:
    return max(state.stored // _TOP_UP, _FEWEST_NEW)


def _counted(state: FitState, order: Order) -> FitState:
    guide = guide_key(order.guide).to_bytes(8)
    asked = state.asked.union(key + guide for key in row_keys(order.starts))
    return replace(state, paths=state.paths + len(order.starts), asked=asked)


def _has_only_lqr(state: FitState) -> bool:
    return max(state.best.controller.ranks) == 1 and np.array_equal(state.best.costs, state.lqr.costs)


def _recorded(state: FitState, score: Score, rank: int) -> FitState:
    gap = min(quantile(score.gaps[np.isfinite(score.gaps)], 0.9), 1e300)
    latest = Round(f"round {len(state.rounds) + 1}", state.paths + state.stored, rank, gap, 1 - score.lost)
    rounds = (*state.rounds, latest)
    if score.badness < (1 - _LEAST_GAIN) * state.mark:
        return replace(state, rounds=rounds, mark=score.badness, idle=0)
    return replace(state, rounds=rounds, idle=state.idle + 1)
