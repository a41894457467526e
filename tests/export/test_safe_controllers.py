"""Laws with rates and constraints: what they keep for any input, and their C."""

import ctypes
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from measuring import inside
from support import compiled_c, differences, example, random_gain_train
from test_box_controllers import random_controller, write_c

import ttgc
from ttgc.control.controller import controls_at, law_of
from ttgc.control.layout import Status
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.starts import Starts, Use
from ttgc.export.c_source import c_source
from ttgc.synthesis.loop.filter_design import design_filter, gated
from ttgc_storage import load_controller, save_controller


def everything():
    """A delay, rates, and constraints of each kind, with numbers that vary."""
    return ttgc.Problem(
        lambda x, u, p: [x[1], (u[0] + 0.3 * u[1]) / p["mass"] - 0.1 * np.sin(x[0])],
        states=["x", "v"], controls=["a", "b"], domain=(-1, 1), sample_time=0.1, delay=0.04,
        parameters={"mass": 1.0, "wall": 1.2}, varying={"mass": (0.8, 1.2), "wall": (1.1, 1.4)},
        bounds=lambda p: {"a": 2, "x": (-p["wall"], p["wall"])}, rates=lambda p: {"a": 12 / p["mass"], "b": 10},
        constraints={"circle": lambda x, u: np.hypot(u[0], u[1]) - 2.2, "power": lambda x, u: u[0] * x[1] - 1.5},
    )  # fmt: skip


def a_map():
    return ttgc.Problem(
        lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]], states=["x", "v"], controls=["u"], domain=(-1, 1),
        discrete=True, bounds={"x": 1.1, "u": 3},
    )  # fmt: skip


PROBLEMS = {"everything": everything, "map": a_map} | {
    name: lambda name=name: example(name) for name in ("cstr-slew", "motor-circle", "rocket", "race-car")
}


def random_safe(name):
    problem = PROBLEMS[name]()
    law = LoopLaw.lqr(problem)
    paths = ttgc.PathSampler(problem).paths(Starts(problem)(Use.FITTED, 3))
    control = random_gain_train(np.random.default_rng(0), law.control.base, len(problem.varying))
    return ttgc.Controller(gated(replace(law, control=control, safety=design_filter(problem, paths))))


def inputs(controller, count=150):
    """From near the equilibrium to beyond the domain. Each last control is one that the controller gave."""
    problem, family = controller.problem, controller.problem.family
    states = (
        problem.equilibrium + (inside(problem, count) - problem.equilibrium) * np.linspace(0.1, 1.3, count)[:, None]
    )
    p = np.random.default_rng(1).uniform(family.lower, family.upper, (count, 2)) if family else np.empty((count, 0))
    last = problem.rest_at(p).holding
    for shift in (7, 7, 7):
        last = controller(np.roll(states, shift, axis=0), p, last=last)
    return states, p, last


@pytest.mark.parametrize("name", PROBLEMS)
def test_limits_on_controls_hold_exactly_and_c_agrees(name):
    controller = random_safe(name)
    problem, (states, p, last) = controller.problem, inputs(controller)
    expected = controller(states, p, last=last)
    rest = problem.rest_at(p)
    assert ((rest.low <= expected) & (expected <= rest.high)).all()
    assert (np.abs(expected - last) <= problem.numbers_at(p).rate_limits * problem.sample_time).all()
    assert (problem.excesses(states, expected, p)[:, : problem.constraints.hard] <= 0).all()
    assert np.array_equal([controller(x, q, last=u) for x, q, u in zip(states, p, last)], expected)
    save_controller(controller, "run")
    loaded = load_controller("run")
    assert np.array_equal(loaded(states, p, last=last), expected)
    write_c(loaded)
    library, controls = compiled_c("c"), last.copy()
    for x, values, u in zip(states, p, controls):
        library.ttgc_step(x.ctypes, values.ctypes, u.ctypes)
    tolerance = 1e-8 if problem.is_constrained else 1e-10
    assert controls == pytest.approx(expected, rel=tolerance, abs=tolerance)
    assert hasattr(library, "ttgc_control") != controller.needs_last
    library.ttgc_step(states[5].ctypes, ctypes.c_void_p(), (u := last[5].copy()).ctypes)
    assert u == pytest.approx(controller(states[5], last=last[5]), rel=1e-8)


@pytest.mark.parametrize("name", ["everything", "cstr-slew", "race-car"])
def test_at_the_equilibrium_it_is_the_loops_own_lqr(name):
    controller = random_safe(name)
    problem = controller.problem
    rest = np.r_[problem.equilibrium, problem.holding][None, : problem.order]
    slopes = differences(lambda s: controls_at(controller, s, problem.defaults), rest, 1e-7)[0]
    assert slopes == pytest.approx(-problem.gain, rel=1e-3, abs=1e-4)


def test_the_last_control_is_asked_for_only_where_it_is_needed():
    needy, plain = random_safe("cstr-slew"), random_safe("rocket")
    with pytest.raises(ttgc.InputError, match=r"controller\(x, last=u\)"):
        needy(needy.problem.equilibrium.copy())
    with pytest.raises(ttgc.InputError, match="last must be finite"):
        needy(needy.problem.equilibrium.copy(), last=np.array([np.nan, 0.1]))
    assert needy(needy.problem.equilibrium, last=[1e6, -1e6]).tolist() == [315, 0.085]  # bounds go before rates
    assert np.array_equal(plain(np.ones(6), last=[9, 9, 9]), plain(np.ones(6)))


@pytest.mark.parametrize("single", [False, True])
def test_the_self_test_passes_and_the_stated_stack_is_a_bound(single):
    source = c_source(law_of(random_safe("everything")), single=single)
    for name, text in source.files.items():
        Path(name).write_text(text)
    strict = ["gcc", "-std=c99", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-Os" if single else "-O2"]
    subprocess.run([*strict, "-fstack-usage", "-DTTGC_SELF_TEST", "-c", "controller.c"], check=True)
    subprocess.run(["gcc", "controller.o", "-lm"], check=True)
    assert subprocess.run(["./a.out"]).returncode == 0
    used = sum(map(int, re.findall(r"\t(\d+)\t", Path("controller.su").read_text())))
    assert source.stack_bytes / 3 < used <= source.stack_bytes


def in_c(controller, single):
    write_c(controller, single=single)
    return compiled_c("c"), np.float32 if single else float


@pytest.mark.parametrize("single", [False, True])
def test_finite_input_gives_a_lawful_control_however_wild(single):
    controller = random_safe("everything")
    library, kind = in_c(controller, single)
    random = np.random.default_rng(3)
    sizes = [1, 1, 30, 1e10, 1e20, 1e37] + [1e160, 1e307] * (not single)
    for _ in range(300):
        x = (random.normal(size=2) * random.choice(sizes)).astype(kind)
        p = (random.choice([0, -1, 1, 1, 1.5], 2) * random.choice(sizes)).astype(kind)
        last = random.uniform(-1, 1, 2).astype(kind)
        library.ttgc_step(x.ctypes, p.ctypes, (from_c := last.copy()).ctypes)
        for u in (from_c, controller(x, p, last=last)):
            assert abs(u[0]) <= 2 and np.hypot(*u) <= 2.2 and abs(float(u[1]) - float(last[1])) <= 1


def test_c_follows_python_through_a_run_with_lost_measurements_and_an_override():
    controller = random_safe("everything")
    library, _ = in_c(controller, False)
    (states, p, _), running, state = inputs(controller, 60), controller.start(), np.full(100, np.nan)
    states *= 2
    states[[0, 20], 0] = p[30, 1] = np.nan
    library.ttgc_start(state.ctypes)
    flags = []
    for sample, (x, told) in enumerate(zip(states, p)):
        applied = np.array([0.5, -0.5]) if sample == 40 else None
        if sample == 40:
            library.ttgc_applied(state.ctypes, applied.ctypes)
        flags.append(library.ttgc_update(state.ctypes, x.ctypes, told.ctypes, None, (u := np.empty(2)).ctypes))
        assert u == pytest.approx(running.step(x, told, applied=applied), abs=1e-8)
        assert flags[-1] == running.status
    assert [sample for sample, each in enumerate(flags) if each & Status.SKIPPED] == [0, 20, 30]
    assert {Status.OUTSIDE, Status.FILTERED} <= {flag for each in flags for flag in Status(each)}


def test_each_start_has_a_memory_of_its_own_which_is_the_last_control():
    controller = random_safe("cstr-slew")
    first, second, last = controller.start(), controller.start(), controller.problem.holding
    assert first.estimate == {}
    for x in inputs(controller, 5)[0]:
        second.step(controller.problem.upper)
        last = controller(x, last=last)
        assert np.array_equal(first.step(x), last)
    assert first.estimate == dict(zip(controller.problem.states, x))
    with pytest.raises(ttgc.InputError, match="y must hold a value for each of c, T, h"):
        first.step([1, 2])


def test_single_precision_is_refused_for_a_move_that_rounding_would_swallow():
    problem = ttgc.Problem(
        lambda x, u: [(u[0] - 6e8) / 1000 - x[0]], states=1, controls=["power"], equilibrium={"power": 6e8}, R=1e-7,
        domain=(-2, 2), bounds={"power": (0, 1e9)}, rates={"power": 200}, sample_time=0.1,
    )  # fmt: skip
    with pytest.raises(ttgc.InputError, match="power may move by 20 in a sample"):
        c_source(LoopLaw.lqr(problem), single=True)


def test_fast_math_does_not_build_and_a_box_fit_steps_too():
    controller = random_controller("varying", "tt-box")
    write_c(controller)
    built = subprocess.run(["cc", "-Ofast", "-c", "c/controller.c"], capture_output=True, text=True)
    assert built.returncode and "a NaN state would give a control at its limit" in built.stderr
    x = inside(controller.problem, 1)[0]
    compiled_c("c").ttgc_step(x.ctypes, ctypes.c_void_p(), (u := np.empty(len(controller.problem.controls))).ctypes)
    assert u == pytest.approx(controller(x), rel=1e-10)


def test_single_precision_is_refused_for_a_narrow_range_far_from_zero():
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0]], states=["north", "speed"], controls=1, equilibrium={"north": 5411932.2},
        domain=[(5411929.2, 5411935.2), (-1, 1)],
    )  # fmt: skip
    with pytest.raises(ttgc.InputError, match="Measure north from an origin nearer"):
        c_source(LoopLaw.lqr(problem), single=True)
    assert "ttgc_step" in c_source(LoopLaw.lqr(problem)).files["controller.h"]
