import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from measuring import inside, relative
from support import HERE, PENDULUM, SDRE, cli, free_port

import ttgc
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.sweeps.experiment import cases_of
from ttgc_storage import load_controller


def fit(*arguments, out="run"):
    return cli("fit", *arguments, "--out", out, "--json", *HERE)


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return header, np.array(rows, dtype=float)


def test_a_rerun_solves_nothing_and_another_parameter_reuses_nothing():
    first, again, other = (
        fit("cucker-smale", "-p", "agents=2", *more, "--store", "store", out=out).json
        for out, more in (("a", []), ("b", []), ("c", ["-p", "agents=3", "--tol", 1e-2]))
    )
    assert first.keys() >= {"converged", "stop_reason", "ranks", "samples", "solved", "cached", "error", "seconds"}
    assert (first["solved"], again["solved"], again["cached"], other["cached"]) == (
        first["samples"],
        0,
        first["samples"],
        0,
    )
    points = inside(problem := ttgc.problems.cucker_smale(), 20)
    assert np.array_equal(load_controller("a")(points), load_controller("b")(points))
    assert np.array_equal(load_controller("a")(points), ttgc.synthesize(problem).controller(points))
    assert [fit(PENDULUM, "-p", f"g={g}", "--store", "store", *SDRE).json["cached"] for g in (9.81, 3)] == [0, 0]


def test_noisy_samples_are_kept_apart():
    assert fit(PENDULUM, "--set", "noise=0.01", "--max-samples", 600).json["solved"] > 0
    assert fit(PENDULUM, *SDRE).json["cached"] == 0


@pytest.mark.parametrize("method", ["auto", "cross"])
def test_a_fit_from_the_store_alone(method):
    common = ["cucker-smale", "-p", "agents=4", "--store", "store", "--set", "verdict_starts=2"]
    assert "no sample store" in fit(*common, "--from-store").err
    assert fit(*common, "--tol", 3e-3, "--method", method).status == 0
    for flags in (["--from-store"], ["--reuse", "--seed", 5]):
        summary = fit(*common, "--tol", 5e-3, *flags, out="stored").json
        assert (summary["solved"], summary["converged"]) == (0, True)
    points = inside(problem := ttgc.problems.cucker_smale(4), 200)
    assert (
        relative(load_controller("stored").gradient(points), ttgc.SDRESampler(problem)(points)[1])
        < 2 * summary["error"]
    )
    assert fit(*common, "--tol", 1e-6, "--from-store", "--max-rank", 3).json["stop_reason"] == "store_exhausted"


def test_sample_fills_a_store_that_a_fit_can_use_alone():
    np.savetxt("points.csv", points := inside(problem := ttgc.load_problem(PENDULUM), 600), delimiter=",")
    first, again = (cli("sample", PENDULUM, "--points", "points.csv", "--workers", 0) for _ in range(2))
    header, rows = table(first.out)
    assert header == ["theta", "omega", "V", "dV/dtheta", "dV/domega"]
    assert np.array_equal(rows, np.column_stack([points, *ttgc.SDRESampler(problem)(points)]))
    assert (again.out, again.err.split(",")[0]) == (first.out, "0 solved")
    summary = fit(PENDULUM, "--from-store", "--read-from", "samples.zarr").json
    assert (summary["converged"], summary["solved"], summary["samples"]) == (True, 0, 600)


def test_a_point_without_a_solution_keeps_the_samples_and_the_earlier_result(pendulum_run):
    shutil.copytree(pendulum_run / "controller.zarr", "run/controller.zarr")
    Path("points.csv").write_text("1,1\n2.5,2.5\n")
    for ran in (
        fit("two-d-bounded", "-p", "bound=20", "-p", "box=2.5", "--sampler", "pmp"),
        cli("check", "two-d-bounded", "-p", "bound=20", "-p", "box=2.5", "--sampler", "pmp"),
    ):
        assert ran.status == 1
        assert "No Pontryagin solution at x1=" in ran.err + ran.out
    assert cli("store", "verify", "run", "--json").json["samples"] > 0
    assert load_controller("run").problem.name == "pendulum"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cucker-smal"], "Did you mean 'cucker-smale'?"),
        (["absent.toml"], "absent.toml: cannot read"),
        (["cucker-smale", "-p", "agent=3"], "Did you mean 'agents'?"),
        (["cucker-smale", "-p", "agents"], "NAME=VALUE"),
        (["cucker-smale", "-p", "agents=2.5"], "whole number"),
        (["lorenz", "-p", "gamma=nan"], "finite"),
        (["lorenz", "--tol", "nan"], "tol"),
        (["lorenz", "--tol", "small"], "--tol"),
        (["lorenz", "--sample-time", "-1"], "sample"),
        ([PENDULUM, "--set", "delay=soon"], "delay"),
        (["lorenz", "--nodes", "1"], "nodes"),
        (["lorenz", "--nodes", "4,5"], "each of the 3"),
        (["lorenz", "--method", "magic"], "'auto', 'cross' or 'sketch'"),
        (["lorenz", "--gradient-weight", "-1"], "gradient_weight"),
        (["lorenz", "--workers", "-1"], "workers"),
        (["lorenz", "--workers", "2", "--scheduler", "x"], "neither"),
        (["lorenz", "--cluster", "slrum", "--workers", "2"], "Did you mean 'slurm'?"),
        (["lorenz", "--read-from", "absent"], "no sample store"),
        (["two-d-bounded", "--sampler", "sdre"], "Use --sampler pmp"),
        (["lorenz", "--out", PENDULUM / "run"], "Cannot write to"),
        (["lorenz", "--scheduler", f"nonsense://127.0.0.1:{free_port()}"], "Cannot reach the Dask scheduler"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_stops_before_any_work(tmp_path, arguments, message):
    ran = cli("fit", "--out", "run", *arguments)
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err
    assert not list(tmp_path.iterdir())


def test_problems_and_check():
    assert cli("problems", "--json").json["cucker-smale"]["parameters"] == {"agents": 2, "box": 0.5}
    assert "van-der-pol" in cli("problems").out
    Path("linear.toml").write_text(PENDULUM.read_text().replace("sin(theta)", "theta"))
    linear, swinging = (cli("check", source, "--json").json for source in ("linear.toml", PENDULUM))
    assert linear["lqr_control_error"] < 1e-9 < 0.1 < swinging["lqr_control_error"]
    assert swinging["sound"]
    assert "LQR may be all that you need" in cli("check", "linear.toml").out


def test_control_and_simulate(pendulum_run):
    controller = load_controller(pendulum_run)
    Path("points.csv").write_text("omega;theta\n0,5;-1\n0;9\n")
    ran = cli("control", pendulum_run, "--points", "points.csv")
    assert np.array_equal(table(ran.out)[1], controller([[-1, 0.5], [9, 0]]))
    assert "1 of 2 states are outside" in ran.err
    result = cli(
        "simulate", pendulum_run, "--x0", "-1,0", "--t-final", 3, "--json", "--csv", "run.csv", "--plot", "run.png"
    ).json
    header, rows = table(Path("run.csv").read_text())
    assert header == ["t", "theta", "omega", "u"]
    assert rows[-1, :3].tolist() == [3, *result["final_state"]]
    assert result["cost"] == pytest.approx(np.trapezoid(rows[:, 1:] ** 2 @ [1, 0.1, 0.5], rows[:, 0]), rel=0.02)
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
    for flags in (
        ["--x0", "1"],
        ["--x0", "nan,0"],
        ["--x0", "1,0", "--t-final", "-1"],
        ["--x0", "1,0", "--plot", "a.doc"],
    ):
        assert cli("simulate", pendulum_run, *flags).status == 2
    assert "no controller" in cli("simulate", "absent", "--x0", "1,0").err


def test_a_controller_that_fails_is_called_a_failure():
    ran = cli(
        "fit",
        "two-d",
        "-p",
        "box=3",
        "--nodes",
        2,
        "--set",
        "subtract_lqr=yes",
        "--max-samples",
        16,
        "--out",
        "run",
        *HERE,
    )
    assert ran.status == 3
    assert "FAILED" in ran.out
    assert "failed to stabilise" in cli("report", "run", "--starts", 20, "--direct").out
    ran = cli("simulate", "run", "--x0", "3,3", "--json")
    assert (ran.status, ran.json["cost"], ran.json["diverged"]) == (1, None, True)


def sweep(text):
    shutil.copy(PENDULUM, "pendulum.toml") if not Path("pendulum.toml").exists() else None
    Path("grid.toml").write_text(text)
    return cli("sweep", "grid.toml", "--json", *HERE)


def test_a_sweep_survives_a_failure_and_does_only_what_is_missing():
    text = 'problem = "pendulum.toml"\n[parameters]\ng = [1, 2, "=oops"]\n[fit]\nseed = [0, 1]\ntol = 1e-4'
    text += "\nverdict_starts = 2"
    first = sweep(text)
    assert (first.status, first.json["ran"], first.json["failed"]) == (1, 4, 2)
    rows, means = (
        list(csv.DictReader(Path("runs/grid", name).read_text().splitlines()))
        for name in ("results.csv", "summary.csv")
    )
    assert [(row["g"], row["converged"]) for row in rows[::2]] == [("1", "True"), ("2", "True"), ("'=oops", "")]
    errors = [float(row["error"]) for row in rows[:2]]
    assert [float(means[0][key]) for key in ("error_mean", "error_std")] == pytest.approx(
        [np.mean(errors), np.std(errors)]
    )
    assert load_controller(Path("runs/grid", rows[2]["run"])).problem.parameters == {"g": 2}
    second = sweep(text := text.replace('"=oops"', "3"))
    assert (second.status, second.json["ran"]) == (0, 2)
    Path("pendulum.toml").write_text(PENDULUM.read_text().replace("R = 0.5", "R = 1"))
    assert sweep(text).json["ran"] == 6


def test_the_timing_is_a_setting_and_an_axis():
    tables = {"problem": str(PENDULUM), "sample_time": [0.02, 0.05], "variant": [{}, {"fit": {"delay": 0.01}}]}
    cases = cases_of(tables, Path())
    jobs = [FitJob.prepare(case.problem, case.parameters, case.settings) for case in cases]
    loops = [(job.problem.loop.sample_time, job.problem.loop.delay) for job in jobs]
    assert loops == [(0.02, 0), (0.05, 0), (0.02, 0.01), (0.05, 0.01)]
    assert len({job.identity for job in jobs}) == 4
    assert cases[3].label == "variant=2, sample_time=0.05"
    assert jobs[3].described()["settings"] == {"sample_time": 0.05, "delay": 0.01}


def test_a_case_that_fails_while_solving_does_not_stop_the_sweep():
    ran = sweep(
        'problem = "two-d-bounded"\n[parameters]\nbound = 20\nbox = [4, 0.5]\n[fit]\ntol = 0.1\nmax_samples = 300'
    )
    assert (ran.json["ran"], ran.json["failed"]) == (2, 1)
    assert len(list(Path("runs/grid/runs").glob("*/result.json"))) == 1
    assert json.loads(next(Path("runs/grid/runs").glob("*/result.json")).read_text())["converged"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fit]\nseed = [0, 1]", "problem is missing"),
        ('problem = "lorenz"\n[fitt]', "Did you mean 'fit'?"),
        ('problem = "lorenz"\n[fit]\nseeds = [0, 1]', "Did you mean 'seed'?"),
        ('problem = "lorenz"\n[fit]\nseed = []', "empty"),
        ('problem = "lorenz"\n[parameters]\n' + "".join(f"p{i} = [1, 2]\n" for i in range(40)), "limit"),
    ],
)
def test_bad_experiments(text, message):
    ran = sweep(text)
    assert ran.status == 2
    assert "grid.toml" in ran.err
    assert message in ran.err


def test_reproduce_writes_the_papers_values_beside_ours():
    from ttgc_flows.paper.reproduce import plan_reproductions

    assert len(plan_reproductions("all", True, Path("plan"))) == 6
    assert cli("reproduce", "lorenz", "--quick", "--out", "paper", *HERE).status == 0
    rows = list(csv.DictReader(Path("paper/lorenz/results.csv").read_text().splitlines()))
    assert [float(row["J"]) for row in rows if row["gamma"] == "1"] == pytest.approx([4.505961] * 3, abs=1e-4)
    assert "(paper: 3.5e-07)" in Path("paper/lorenz/lorenz.md").read_text()
    assert "lorenz-runs.png" in Path("paper/lorenz/lorenz.md").read_text()
    assert "Did you mean 'lorenz'?" in cli("reproduce", "lorentz").err
