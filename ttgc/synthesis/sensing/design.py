"""Put a fitted law behind an estimator."""

from dataclasses import replace

from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.scenarios import draw_scenarios
from ttgc.synthesis.loop.filter_design import gated, longer
from ttgc.synthesis.sensing.back_offs import backed_off, priced, with_ambushes
from ttgc.synthesis.sensing.tuning import tuned_estimator

_TUNING_SCENARIOS = 32
_LIMIT_SCENARIOS = 128


def behind_estimator(law: LoopLaw, seed: int) -> tuple[LoopLaw, bool]:
    """Also says whether its filter looks further ahead. The scenarios are never the verdict's, whose seed is 0."""
    problem = law.problem
    scenarios = draw_scenarios(problem, _TUNING_SCENARIOS, 2 * seed + 1)
    law = replace(law, estimator=tuned_estimator(law, scenarios))
    if not problem.has_margin:
        return law, False
    hard = with_ambushes(law, draw_scenarios(problem, _LIMIT_SCENARIOS, 2 * seed + 2), seed)
    best = backed_off(law, hard)
    for further in longer(law):
        if not best.failures:
            break
        tried = backed_off(gated(further), hard)
        best = tried if tried.failures < best.failures else best
    return priced(best.law, scenarios), best.law.safety is not law.safety
