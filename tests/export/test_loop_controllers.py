"""The kernel, the saved form, C and python-control for a closed-loop law, each against its NumPy definition."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from measuring import inside, relative
from support import cli, compiled_c, example, random_gain_train
from test_box_controllers import compiled, random_controller, write_c

import ttgc
from ttgc.control.controller import law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.control.region import Region
from ttgc.export.c_source import c_source
from ttgc_storage import load_controller, save_controller

NAMES = ["pendulum", "swing-up", "tanks-levels", "pvtol-fuel", "burgers-16"]


def random_loop(name):
    problem, rng = example(name), np.random.default_rng(NAMES.index(name))
    law = LoopLaw.lqr(problem)
    control = random_gain_train(rng, law.control.base, len(problem.varying))
    region = (
        Region.around(inside(problem, 40), problem.upper - problem.lower, inside(problem, 3))
        if "16" in name
        else law.region
    )
    return ttgc.Controller(replace(law, control=control, region=region))


def inputs(problem):
    family, rng = problem.family, np.random.default_rng(1)
    states = problem.equilibrium + (inside(problem, 100) - problem.equilibrium) * np.geomspace(1e-3, 8, 100)[:, None]
    return states, rng.uniform(0.98 * family.lower, family.upper, (100, len(family.names))) if family else np.empty(
        (100, 0)
    )


@pytest.mark.parametrize("name", NAMES)
def test_kernel_saved_controller_and_c_agree_with_the_definition(name):
    controller = random_loop(name)
    (states, p), varies = inputs(controller.problem), bool(controller.varying)
    expected = law_of(controller).controls(states, p)
    assert controller(states, p) == pytest.approx(expected, rel=1e-11, abs=1e-11)
    assert np.array(list(map(controller, states, p))) == pytest.approx(expected, rel=1e-11, abs=1e-11)
    save_controller(controller, "run")
    loaded = load_controller("run")
    assert np.array_equal(loaded(states, p), controller(states, p))
    assert np.array_equal(loaded.value(states, p), controller.value(states, p))
    write_c(loaded)
    library, controls, contained = compiled_c("c"), np.empty_like(expected), []
    for x, values, u in zip(states, p, controls):
        given = [x.ctypes, *[values.ctypes] * varies]
        getattr(library, "ttgc_control" + "_p" * varies)(*given, u.ctypes)
        contained.append(getattr(library, "ttgc_contains" + "_p" * varies)(*given))
    assert controls == pytest.approx(expected, rel=1e-10, abs=1e-10)
    assert contained == controller.contains(states, p).tolist()
    assert 0 < sum(contained) < len(states)
    library.ttgc_control(states[5].ctypes, controls[0].ctypes)
    assert controls[0] == pytest.approx(controller(states[5]), rel=1e-10)
    library.ttgc_control(np.full(len(states[0]), np.inf).ctypes, controls[0].ctypes)
    assert np.isnan(controls[0]).all()


@pytest.mark.parametrize(("rank", "cores"), [(2, 5), (4, 9), (8, 2), (20, 3)])
@pytest.mark.parametrize(("kind", "error"), [(np.float32, 1e-4), (np.float64, 1e-12)])
def test_every_build_of_the_train_gives_the_same_control(rank, cores, kind, error):
    law = LoopLaw.lqr(problem := example("pvtol"))
    law = replace(law, control=random_gain_train(np.random.default_rng(rank), law.control.base, 0, rank, cores))
    states, p = inputs(problem)
    controller = ttgc.Controller(law)
    assert relative(controller(states), law.controls(states, p)) < 1e-12
    write_c(controller, single=kind == np.float32)
    for number, flag in enumerate(["-O2", "-march=native", "-DTTGC_PORTABLE"]):
        folder = shutil.copytree("c", f"build{number}")  # a library is loaded once for each path
        assert relative(compiled(folder, states, 2, kind=kind, flags=[flag]), law.controls(states, p)) < error


def test_a_large_batch_has_the_values_and_gradients_of_its_single_states():
    law = LoopLaw.lqr(problem := example("pvtol"))
    controller = ttgc.Controller(replace(law, root=random_gain_train(np.random.default_rng(0), law.root.base)))
    states = inside(problem, 600)
    for function in (controller.value, controller.gradient):
        assert relative(function(states), np.array([function(state) for state in states])) < 1e-12


@pytest.mark.parametrize("name", ["tanks-levels", "pvtol-fuel"])
def test_lqr_is_scheduled_and_only_then_needs_the_new_format(name):
    problem = example(name)
    law, family = LoopLaw.lqr(problem), problem.family
    assert not law.schedule(family.defaults[None]).any()
    for p in np.random.default_rng(0).uniform(family.lower, family.upper, (4, len(family.names))):
        gain = problem.gain - law.schedule(p[None])[0]
        assert relative(gain * problem.scales, problem.at(p).gain * problem.scales) < 0.02
    assert (law.to_record()[0], replace(law, schedule=None).to_record()[0]) == (3, 2)
    with pytest.raises(ValueError, match="schedule does not match"):
        replace(law, schedule=family.rest)


@pytest.mark.parametrize("single", [False, True])
def test_the_self_test_passes_and_finds_a_changed_number(single):
    write_c(random_loop("tanks-levels"), single=single)
    command = [
        "cc",
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-Wdouble-promotion",
        "-Werror",
        "-DTTGC_SELF_TEST",
        "c/controller.c",
        "-lm",
    ]
    subprocess.run(command, check=True)
    assert subprocess.run(["./a.out"]).returncode == 0
    Path("c/controller.c").write_text(
        Path("c/controller.c").read_text().replace("outward[] = {\n", "outward[] = {\n5 + ")
    )
    subprocess.run(command, check=True)
    assert subprocess.run(["./a.out"]).returncode == 1


CORTEX = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


@pytest.mark.parametrize("compiler", [["gcc"], CORTEX], ids=["host", "cortex-m4"])
@pytest.mark.parametrize("kind", ["tanks-levels", "burgers-16", "box"])
def test_the_stated_stack_is_a_bound_and_the_links_are_all(compiler, kind):
    if not shutil.which(compiler[0]):
        pytest.skip(f"{compiler[0]} is not installed")
    controller = random_controller("varying", "tt-box") if kind == "box" else random_loop(kind)
    for single, level in ((False, "-O2"), (True, "-O2"), (False, "-Os"), (True, "-O1")):
        source = c_source(law_of(controller), single=single)
        for name, text in source.files.items():
            Path(name).write_text(text)
        subprocess.run([*compiler, "-std=c99", level, "-fstack-usage", "-c", "controller.c"], check=True)
        frames = dict(re.findall(r":([\w.]+)\t(\d+)\t", Path("controller.su").read_text()))
        used = sum(int(size) for name, size in frames.items() if name != "evaluate_plain")  # the twin of evaluate_avx2
        assert source.stack_bytes / 4 < used <= source.stack_bytes
        linked = set(subprocess.check_output(["nm", "-u", "--format=just-symbols", "controller.o"], text=True).split())
        assert {name for name in linked if not name.startswith(("_", "mem", "sincos"))} <= set(source.functions)


def test_rounding_keeps_the_loop_good_and_says_so(run_of):
    run = run_of("f8-cubic", "--set=shrink=false")
    whole, small = (cli("export", run, "--c", "c", "--json", *flags).json for flags in ([], ["--max-rank", 3]))
    assert (small["rank"], small["settled"]) == (3, 1)
    assert small["constant_bytes"] < whole["constant_bytes"] / 3
    assert 0 < small["rounding_error"] < 0.3
    assert small["gap_p90"] < 0.01 < whole["max_sample_time"]
    problem, x = example("f8-cubic"), np.array([1e-7, -2e-7, 3e-7])
    compiled_c("c").ttgc_control(x.ctypes, (u := np.empty(1)).ctypes)
    assert relative(u, -problem.gain @ x) < 1e-4


def test_python_control_takes_the_parameters_as_inputs():
    system = ttgc.to_control(controller := random_loop("tanks-levels"))
    assert system.input_labels == ["h1", "h2", "h3", "h4", "level1", "level2"]
    assert system.output(0, [], [11, 12, 5, 5, 11.2, 12.1]) == pytest.approx(controller([11, 12, 5, 5], [11.2, 12.1]))
