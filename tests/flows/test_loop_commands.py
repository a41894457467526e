"""The commands, on a sampled loop with a delay, a rate limit and constraints."""

import csv
import io
import re
from pathlib import Path

import control
import numpy as np
import pytest
from support import HERE, cli

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc_flows.reporting.equations import equations_of
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_flows.solving.varying_samples import path_cache
from ttgc_storage import save_controller
from ttgc_storage.controllers import load_run

CART = """
states = ["x", "v"]
controls = ["u"]
sample_time = 0.2
delay = 0.1
[parameters]
wind = 0
[dynamics]
x = "v"
v = "u + wind"
[cost]
Q = [4, 0.1]
R = 1
[domain]
x = [-1, 1]
v = [-1, 1]
[rates]
u = 5
[bounds]
v = 0.6
[constraints]
"<wall>" = "x <= 1.02"
"""


@pytest.fixture
def controller():
    """LQR, which knows nothing of the constraints, saved as `run`."""
    Path("cart.toml").write_text(CART)
    controller = ttgc.Controller(LoopLaw.lqr(ttgc.load_problem("cart.toml")))
    save_controller(controller, "run")
    return controller


def test_assess_and_simulate_agree_on_a_passed_limit(controller):
    Path("starts.csv").write_text("x,v\n-0.2,0\n-1,0\n")
    judged = cli("assess", "run", "--starts", "starts.csv").out
    assert re.search(r"constraints kept +1 of 2 +1 of 2", judged)
    assert re.search(r"<wall> +2 of 2 +at least 10% ", judged)
    run = cli("simulate", "run", "--x0", "-1,0", "--json", "--plot", "run.png")
    assert (run.status, run.json["kept"]) == (0, False)
    assert "passed the limit of v" in run.err
    verdict = cli("assess", "run", "--starts", "starts.csv", "--json").json
    assert run.json["constraints"]["v"] == pytest.approx(verdict["constraints"]["v"]["excess_max"], abs=1e-4)


def test_a_parameter_changes_the_other_plant(controller):
    """The plant's file says that it rests with u = 0, which it does not in a wind."""
    flags = ["--plant", "cart.toml", "-p", "wind=0.1", "--lag", 0.02, "--json"]
    K = controller.problem.gain[0]
    offset = 0.1 * (1 + K[2]) / K[0]
    verdict = cli("assess", "run", "--starts", 3, *flags).json
    assert (verdict["settled"], verdict["offset_max"]) == pytest.approx((1, offset), rel=1e-3)
    assert verdict["loop"] == {"sample_time": 0.2, "delay": 0.1, "lag": 0.02, "noise": 0, "plant": "cart"}
    run = cli("simulate", "run", "--x0", "0,0", "--t-final", 14, *flags).json
    assert run["offset"] == pytest.approx(offset, rel=1e-3)
    assert "add --plant" in cli("assess", "run", "-p", "wind=0.1").err


def test_control_reads_the_last_control_by_name(controller):
    expected = controller([0.1, 0.2], last=[0.3])[0]
    for text in ("x,v,last_u\n0.1,0.2,0.3", "u,x,v\n0.3,0.1,0.2", "u,x,last_u,v\n9,0.1,0.3,0.2"):
        Path("points.csv").write_text(text)
        assert float(cli("control", "run", "--points", "points.csv").out.split()[1]) == pytest.approx(expected)
    Path("points.csv").write_text("x,v\n0.1,0.2")
    refused = cli("control", "run", "--points", "points.csv")
    assert (refused.status, refused.out) == (2, "")
    assert "there is no column last_u" in refused.err


def test_check_says_how_much_is_reachable(controller):
    Path("cart.toml").write_text(CART.replace("1.02", "0.01") + "[fit]\nverdict_starts = 40\n")
    result = cli("check", "cart.toml", "--json").json
    assert result["sound"]
    assert result["unreachable"] > 0
    assert cli("check", "cart.toml", "--sample-time", 0.1, "--delay", 0, "--json").json["sample_time"] == 0.1
    assert result["share_inside"] == pytest.approx(0.6 * 0.98 * 0.505, abs=0.03)


def test_the_report_states_the_loop(controller):
    assert "constraints kept" in cli("report", "run", "--starts", 6, "--direct").out
    page = Path("run/report.html").read_text()
    for text in ("sample time 0.2, delay 0.1", "Rate limit", "&lt;wall&gt;: x - 1.02 ≤ 0", "Gain of u"):
        assert text in page


def test_export_states_a_sampled_controllers_own_sample_time():
    problem = ttgc.Problem(lambda x, u: u, states=1, controls=1, domain=(-1, 1), sample_time=0.25, delay=0.1)
    save_controller(ttgc.Controller(LoopLaw.lqr(problem)), "run")
    result = cli("export", "run", "--c", "firmware", "--json").json
    assert [result[key] for key in ("sample_time", "delay", "max_sample_time")] == [0.25, 0.1, 0.25]


def test_a_continuous_fit_says_how_long_a_sample_time_it_bears():
    """The gap of u = -x held for h is (2h - h^2 + h^3/3) / (2h - h^2) - 1, which is 1% at h = 0.23."""
    Path("one.toml").write_text(
        'states = ["x"]\ncontrols = ["u"]\n[dynamics]\nx = "u"\n[cost]\nQ = 1\nR = 1\n[domain]\nx = [-1, 1]'
    )
    shown = cli("fit", "one.toml", "--out", "run", *HERE).out
    assert re.search(r"starts stabilised +200 of 200 +200 of 200", shown)
    assert re.search(r"sample time +up to about 0.2[1-3], .*--sample-time", shown)
    assert 0.2 < load_run("run")[1]["max_sample_time"] <= 0.23


def test_stored_paths_are_exported_with_the_last_control(controller):
    problem = controller.problem
    with Cluster(ClusterSettings.parse({"workers": 0})) as cluster:
        cache = path_cache(problem, cluster, "store.zarr", ())
        paths = PathSource(problem, Purpose.VERDICT, lambda _: cache)(np.array([[0.5, 0.1, 0.2]]))
    assert cli("store", "export", "store.zarr", "paths.csv").status == 0
    first = next(csv.DictReader(io.StringIO(Path("paths.csv").read_text())))
    shown = [float(first[name]) for name in ("x", "v", "last_u", "V", "u", "inside")]
    assert shown == pytest.approx([0.5, 0.1, 0.2, paths.costs[0], paths.controls[0, 0, 0], 1])
    Path("points.csv").write_text("x,v\n0.01,0\n")
    value = float(cli("sample", "cart.toml", "--points", "points.csv").out.splitlines()[1].split(",")[2])
    assert value == pytest.approx(1e-4 * problem.lqr[0, 0], rel=1e-3)


def test_python_control_closes_a_discrete_loop_as_simulate_does():
    plant = control.ss([[1, 0.1], [0, 1]], [[0], [0.1]], np.eye(2), 0, dt=0.1, name="plant")
    problem = ttgc.from_control(plant, domain=(-1, 1), rates=2)
    assert (problem.sample_time, problem.loop.discrete) == (0.1, True)
    assert equations_of(problem)[0] in ("next x[0] = x[0] + 0.1·x[1]", "next x[0] = 0.1·x[1] + x[0]")
    controller = ttgc.Controller(LoopLaw.lqr(problem))
    system = ttgc.to_control(controller)
    assert (system.dt, system.nstates) == (0.1, 1)
    loop = control.interconnect([plant, system], inputs=[], outlist=plant.output_labels)
    times = 0.1 * np.arange(30)
    response = control.input_output_response(loop, times, 0, [1, 0, 0])
    assert ttgc.simulate(problem, controller, [1, 0], 3, times=times).states == pytest.approx(response.outputs.T)
    with pytest.raises(ttgc.InputError, match="has its own"):
        ttgc.from_control(plant, domain=(-1, 1), sample_time=0.2)
