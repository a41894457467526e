"""The compiled kernel, the exported C and python-control, each against the NumPy definition or a closed form."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import control
import numpy as np
import pytest
from measuring import inside, relative
from support import cli, compiled_c

import ttgc
import ttgc_storage
from ttgc.control.box_law import BoxLaw
from ttgc.control.controller import law_of
from ttgc.export.c_source import c_source
from ttgc.samplers.saturation import Saturation
from ttgc.tt.basis import Basis

ORIGINS = ["smooth", "none", "lqr-box", "tt-box"]


@cache
def plant(kind):
    def dynamics(x, u):
        gain = 2 + np.cos(x[0]) * np.exp(-(x[2] ** 2)) if kind == "varying" else 1
        return [x[1], np.sin(x[0] - 1) + gain * (u[0] - 0.5), x[3] - x[2], x[4], u[1] + 0.1 * x[1]]

    return ttgc.Problem(
        dynamics,
        states=["θ */ x", "b", "c", "d", "e"],
        controls=2,
        equilibrium={"θ */ x": 1, "u1": 0.5},
        domain=[(0, 3), (-2, 1), (-1, 1), (-1, 1), (-4, 4)],
        bounds=None if kind == "plain" else [3, None],
        name="??/\n*/",
    )


def random_controller(kind, origin):
    problem, rng = plant(kind), np.random.default_rng(ORIGINS.index(origin))
    order = rng.permutation(5)

    def train(lower, upper, basis):
        ranks, nodes = [1, *rng.integers(1, 11, 4), 1], rng.integers(2, 8, 5).tolist()
        bases = [Basis(lower[i], upper[i], n, basis) for i, n in zip(order, nodes)]
        return ttgc.TensorTrain(bases, [rng.normal(size=(a, n, b)) / n / 2 for a, n, b in zip(ranks, nodes, ranks[1:])])

    reach = 0.15 * (problem.upper - problem.lower)
    inner = train(problem.equilibrium - reach, problem.equilibrium + reach, "legendre") if origin == "tt-box" else None
    outer = train(problem.lower, problem.upper, "lagrange" if origin == "none" else "legendre")
    return ttgc.Controller(BoxLaw(problem, outer, order, kind != "plain", origin, 0.3, inner))


def everywhere(problem):
    return problem.equilibrium + (inside(problem, 200) - problem.equilibrium) * np.geomspace(1e-2, 20, 200)[:, None]


def write_c(controller, **options):
    Path("c").mkdir()
    for name, text in c_source(law_of(controller), **options).files.items():
        Path("c", name).write_text(text)


def compiled(folder, points, controls, prefix="ttgc", kind=np.float64, flags=()):
    function = getattr(library := compiled_c(folder, *flags), f"{prefix}_control")
    assert getattr(library, f"{prefix}_self_test")() == 0
    results = np.empty((len(points), controls), kind)
    for x, u in zip(points.astype(kind), results):
        function(x.ctypes, u.ctypes)
    return results


@pytest.mark.parametrize("origin", ORIGINS)
@pytest.mark.parametrize("kind", ["plain", "bounded", "varying"])
def test_kernel_saved_controller_and_c_agree_with_the_definition(tmp_path, kind, origin):
    controller = random_controller(kind, origin)
    problem, points = controller.problem, everywhere(controller.problem)
    expected = Saturation.of(problem).apply(problem.steer(points, controller.gradient(points)))
    assert controller(points) == pytest.approx(expected, rel=1e-10, abs=1e-11)
    assert np.array([controller(x) for x in points]) == pytest.approx(controller(points), rel=1e-13, abs=1e-14)
    ttgc_storage.save_controller(controller, "run")
    assert np.array_equal(ttgc_storage.load_controller("run")(points), controller(points))
    write_c(controller)
    flags = ["-DTTGC_PORTABLE"] * (kind == "bounded")
    assert relative(compiled(tmp_path / "c", points, 2, flags=flags), controller(points)) < 1e-12


def test_single_precision_with_a_prefix(tmp_path):
    ttgc_storage.save_controller(controller := random_controller("varying", "smooth"), "run")
    write_c(controller, single=True, prefix="arm")
    points = everywhere(controller.problem)
    controls = compiled(tmp_path / "c", points, 2, "arm", np.float32, ["-Wdouble-promotion"])
    assert relative(controls, controller(points)) < 1e-5
    assert np.abs(controls[:, 0]).max() <= 3
    assert cli("export", "run", "--c", "c", "--prefix", "no good").status == 2


def test_rounding_reports_what_it_costs(tmp_path, pendulum_run):
    whole, small = (cli("export", pendulum_run, "--c", "c", "--json", *flags).json for flags in ([], ["--max-rank", 2]))
    controller = ttgc_storage.load_controller(pendulum_run)
    points = inside(controller.problem, 2000)
    assert small["rank"] == 2
    assert small["constant_bytes"] <= whole["constant_bytes"]
    assert small["rounding_error"] == pytest.approx(
        relative(compiled(tmp_path / "c", points, 1), controller(points)), rel=0.2
    )


def test_threads_pickles_views_and_large_batches():
    controller = random_controller("varying", "smooth")
    points = inside(controller.problem, 20_000)
    expected = controller(points)
    with ThreadPoolExecutor(4) as pool:
        assert np.array(list(pool.map(controller, points[::10]))) == pytest.approx(expected[::10])
    assert np.array_equal(pickle.loads(pickle.dumps(controller))(np.asfortranarray(points)), expected)
    assert controller(np.repeat(points[0], 2)[::2]) == pytest.approx(controller(points[0].tolist()))
    assert controller(points[:0]).shape == (0, 2)
    assert not np.array_equal(ttgc.Controller(replace(law_of(controller), origin="none"))(points), expected)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (np.zeros(4), "shape"),
        (np.zeros((2, 2, 5)), "shape"),
        (np.full(5, np.nan), "finite"),
        (np.full((3, 5), np.inf), "finite"),
        ("x", "numbers"),
    ],
)
def test_bad_states(state, message):
    with pytest.raises(ValueError, match=message):
        random_controller("bounded", "smooth")(state)


def test_a_state_space_system_gives_python_controls_own_lqr():
    system = control.ss([[0, 1], [2, -1]], [[0], [1]], np.eye(2), 0)
    controller = ttgc.synthesize(ttgc.from_control(system, domain=(-1, 1), R=2)).controller
    expected = -control.lqr(system, np.eye(2), 2)[0] @ [0.3, 0.4]
    assert ttgc.to_control(controller).output(0, [], [0.3, 0.4]) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf([1], [1, 1]), "StateSpace"),
        (control.nlsys(lambda t, x, u, p: t * x + u, states=1, inputs=1), "depends on time"),
        (control.nlsys(lambda t, x, u, p: [float(x[0]) + u[0]], states=1, inputs=1), "dynamics"),
    ],
)
def test_systems_that_cannot_be_traced(system, message):
    with pytest.raises(ttgc.InputError, match=message):
        ttgc.from_control(system, domain=(-1, 1))
