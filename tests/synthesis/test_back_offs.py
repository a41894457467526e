"""Limits behind the estimator, on a plant that is simulated here in closed form."""

from dataclasses import replace

from hasty import shorten_training

import ttgc
from ttgc.control.controller import law_of


def cart(push):
    """A cart that hurries to its place at its top speed, which a push can make it pass before it is noticed."""
    return ttgc.Problem(
        lambda x, u, p: [x[1], u[0] + p["push"]],
        states=["q", "v"], controls=["u"], domain={"q": (-1.5, 1.5), "v": (-0.5, 0.5)}, sample_time=0.05,
        Q=[50, 1], R=0.1, bounds={"u": 10, "v": 1}, parameters={"place": 0, "push": 0},
        varying={"place": (-1, 1)}, disturbances={"push": (-push, push)}, measurements=["q"], noise=0.001,
        equilibrium=lambda p: {"q": p["place"], "u": "free"},
    )  # fmt: skip


def top_speed(step, push, when):
    """From one end to the other, against a push that turns round at the sample `when`."""
    q, v, top = -1.0, 0.0, 0.0
    for sample in range(-40, 100):
        load = push if sample >= when else -push
        force = step(q, v, 1.0 if sample >= 0 else -1.0, load)[0] + load
        q, v = q + 0.05 * v + 0.05**2 / 2 * force, v + 0.05 * force
        top = max(top, v)
    return top


def test_a_back_off_keeps_a_limit_through_the_worst_jump(monkeypatch):
    shorten_training(monkeypatch)
    result = ttgc.synthesize(cart(1.0), gap=0.1)
    controller = result.controller
    figures = result.verdict.scenarios.summary()
    assert figures["holds"]
    back_off = figures["estimator"]["back_offs"]["v"]
    assert 0.1 <= back_off["share"] <= 0.4 and back_off["cost"] > 0
    assert "the limit on v is backed off by" in str(result.verdict)

    def behind_estimator(whole, when):
        running = whole.start()
        return top_speed(lambda q, _, place, __: running.step([q], [place]), 1.0, when)

    law = law_of(controller)
    bold = ttgc.Controller(replace(law, estimator=replace(law.estimator, back_offs=0 * law.estimator.back_offs)))
    own, without = (max(behind_estimator(each, when) for when in range(0, 30, 3)) for each in (controller, bold))
    assert own <= 1 < without
    known = top_speed(lambda q, v, place, push: controller([q, v], [place, push]), 1.0, 20)
    assert 0.95 < known <= 1
