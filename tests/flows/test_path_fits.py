"""Closed-loop fits through the store and the cluster, and the commands on their controllers."""

import csv
import json
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from measuring import inside
from support import EXAMPLES, FIXTURES, HERE, PENDULUM, TTGC, background, cli, example, references, variant, wait_for

import ttgc
from ttgc.evaluation.verdict import KEYS
from ttgc_flows.errors import Stopped
from ttgc_flows.fitting.progress import Progress
from ttgc_storage import load_controller
from ttgc_storage.controllers import load_run


def test_a_killed_fit_on_workers_keeps_its_best_and_resumes_to_the_controller_of_one_process(run_of, pendulum_run):
    shutil.copytree(pendulum_run / "controller.zarr", "run/controller.zarr")
    with background([*TTGC, "fit", PENDULUM, "--out", "run", "--direct", "--workers", 2], "log") as driver:
        wait_for(lambda: Path("run/replaced.zarr").exists() and load_run("run")[1]["sampler"] == "paths")
        driver.send_signal(signal.SIGINT)
        assert driver.wait(60) == 130
    assert "Fitting optimal paths, since SDRE's control would cost about" in Path("log").read_text()
    assert int(re.search(r"round 1: (\d+) paths", Path("log").read_text())[1]) >= 600  # 300 fitted and 300 held out
    assert (load_run("run")[1]["stop_reason"], load_run("run/replaced.zarr")[1]["sampler"]) == ("interrupted", "sdre")
    assert cli("assess", "run", "--starts", 20, "--json").json["gap_median"] < 0.01
    kept = cli("store", "verify", "run", "--json").json["samples"]
    resumed = cli("fit", PENDULUM, "--out", "run", "--json", *HERE).json
    assert (resumed["cached"], resumed["solved"] + kept, resumed["converged"]) == (kept, resumed["paths"], True)
    points = inside(example("pendulum"), 20)
    assert np.array_equal(load_controller("run")(points), load_controller(run_of("pendulum"))(points))
    assert not Path("run/replaced.zarr").exists()


def test_store_commands_cover_paths_and_a_rerun_solves_nothing(run_of):
    summary = load_run(run := run_of("f8-cubic"))[1]
    assert cli("store", "merge", "store", run).out.startswith(f"{summary['paths']} samples added")
    assert cli("store", "compact", "store").status == 0
    info = cli("store", "info", "store", "--json").json
    assert (info["samples"], info["paths"], info["verdicts"][0]["samples"]) == (summary["paths"], summary["paths"], 200)
    assert json.loads(Path("store/zarr.json").read_text())["attributes"]["version"] == 2
    assert (
        cli("store", "export", "store", "paths.csv").status == cli("store", "export", "store", "paths.npz").status == 0
    )
    rows, arrays = list(csv.DictReader(Path("paths.csv").read_text().splitlines())), np.load("paths.npz")
    assert list(rows[0]) == ["path", "t", "a", "b", "c", "V", "dV/da", "dV/db", "dV/dc", "u"]
    assert [float(row["V"]) for row in rows] == arrays["values"].tolist()
    assert ttgc.PathSampler(example("f8-cubic"))(arrays["points"][:3])[0] == pytest.approx(
        arrays["values"][:3], rel=1e-3
    )
    again = cli("fit", EXAMPLES / "f8-cubic.toml", "--out", "run", "--store", "store", "--json", "--direct").json
    assert (again["solved"], again["gap_p90"]) == (0, summary["gap_p90"])
    chunk = next(Path("store", info["collections"][0]["fingerprint"]).glob("segments/*/c.0.0"))
    chunk.write_bytes(chunk.read_bytes()[:-9] + bytes(9))
    assert cli("store", "verify", "store").status == 1


def test_a_fit_that_is_stopped_before_its_verdict_saves_no_figure_for_it(monkeypatch):
    run = Progress.run

    def until_the_verdict(progress, phase, work):
        if phase == "verdict":
            raise Stopped(signal.SIGINT)
        return run(progress, phase, work)

    monkeypatch.setattr(Progress, "run", until_the_verdict)
    assert cli("fit", EXAMPLES / "f8.toml", "--out", "run", *HERE).status == 130
    assert load_run("run")[1]["stabilised"] is load_run("run")[1]["lqr_stabilised"] is None


def test_a_verdicts_attributes_are_the_json_keys():
    verdict = ttgc.assess(example("f8"), lambda x: [0.0], starts=3)
    assert {key: getattr(verdict, key) for key in verdict.summary()}["without_path"] == 0


def test_assess_repeats_the_fits_verdict_and_check_its_figures_for_lqr(run_of):
    summary = load_run(run := run_of("pendulum"))[1]
    assert cli("assess", run, "--json").json == {key: summary[key] for key in KEYS}
    checked = cli("check", PENDULUM, "--json").json
    assert (checked["sampler"], checked["sound"]) == ("paths", True)
    assert checked["lqr_gap_p90"] == pytest.approx(summary["lqr_gap_p90"], rel=1e-3)
    sampled = cli("assess", run, "--starts", 20, "--sample-time", 0.3)
    assert (sampled.status, "MISSED" in sampled.out, "worst start" in sampled.out) == (0, True, True)


def test_assess_judges_an_old_controller_and_changes_nothing():
    run = shutil.copytree(FIXTURES / "version-1", "run")
    before = sorted(Path(run).rglob("*"))
    np.save("starts.npy", inside(load_controller(run).problem, 5))
    assert cli("assess", run, "--starts", "starts.npy", "--json").json["starts"] == 5
    assert sorted(Path(run).rglob("*")) == before
    for flags in (["--starts", 0], ["--starts", "absent.csv"], ["-p", "g=1"], ["--sample-time", 0]):
        assert cli("assess", run, *flags).status == 2


def test_check_is_not_sound_where_the_samplers_own_loop_fails_or_starts_are_unreachable():
    for arguments, cause in (
        ([EXAMPLES / "f8.toml", "--sampler", "sdre"], "SDRE's own control"),
        ([EXAMPLES / "hicks.toml"], "No control was found"),
    ):
        ran = cli("check", *arguments)
        assert (ran.status, f"NOT sound. {cause}" in ran.out) == (1, True)


def test_a_missed_gap_sets_the_exit_status_and_a_sweep_has_the_verdict():
    Path("grid.toml").write_text(f'problem = "{variant("van-der-pol")}"\n[fit]\nmax_paths = 16\nverdict_starts = 20')
    assert cli("sweep", "grid.toml", "--out", "out", *HERE).status == 3
    (row,) = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert (row["fitted_to"], row["stop_reason"]) == ("paths", "max_paths")
    assert float(row["gap_p90"]) > 0.01


def test_starts_in_a_problem_file_are_found_from_its_folder():
    Path("plant").mkdir()
    np.savetxt("plant/log.csv", references("f8")[0][:, ::-1] / 5, delimiter=",", header="c,b,a", comments="")
    Path("plant/f8.toml").write_text((EXAMPLES / "f8.toml").read_text() + '[fit]\nstarts = "log.csv"')
    assert cli("check", "plant/f8.toml", "--json").json["starts"] == 6
    np.save("few.npy", np.zeros((20, 2)))
    ran = cli("fit", "plant/f8.toml", "--starts", "few.npy", "--out", "run")
    assert (ran.status, "few.npy: the array must have shape" in ran.err, Path("run").exists()) == (2, True, False)


def test_varying_parameters_come_from_flags_and_named_columns(run_of):
    controller = load_controller(run := run_of("tanks-levels"))
    Path("points.csv").write_text("level2,h4,h3,h2,h1\n12,4,5,12,11\n20,4,5,12,11\n")
    ran = cli("control", run, "--points", "points.csv", "-p", "level1=22/2")
    assert np.array_equal(
        np.loadtxt(ran.out.splitlines()[1:], delimiter=","), controller([11, 12, 5, 4], [[11, 12], [11, 20]])
    )
    assert "1 of 2 states are outside" in ran.err
    assert "Leave one of them out" in cli("control", run, "--points", "points.csv", "-p", "level2=12").err
    flags = ["--x0", "9,9,3,3", "--t-final", 4000, "-p", "level1=11", "--step", "2000:level2=11.5", "--sample-time", 20]
    result = cli("simulate", run, *flags, "--csv", "run.csv", "--plot", "run.png", "--json").json
    assert (result["final_state"][:2], result["left_box"]) == (pytest.approx([11, 11.5], abs=1e-5), False)
    assert Path("run.csv").read_text().splitlines()[-1].endswith(",11.0,11.5")
    assert cli("simulate", run, "--x0", "9,9,3,3", "-p", "level1=13.5", "--json").json["left_box"]
    assert cli("simulate", run, "--x0", "9,9,3,3", "--step", "99:level1=11").status == 2
    assert cli("assess", run, "--starts", 10, "-p", "level1=11", "--json").json["settled"] == 1


def test_version_2_files_still_open():
    """The fixture is never written again: it stands for what users have stored."""
    run = shutil.copytree(FIXTURES / "version-2", "run")
    expected, controller = json.loads(Path(run, "expected.json").read_text()), load_controller(run)
    assert controller(expected["states"], expected["p"]) == pytest.approx(np.array(expected["controls"]), rel=1e-10)
    assert controller.value(expected["states"], expected["p"]) == pytest.approx(expected["values"], rel=1e-10)
    assert controller.contains(expected["states"], expected["p"]).tolist() == expected["contains"]
    assert cli("store", "verify", run, "--json").json == {"samples": expected["paths"], "damage": {}}
    judged = cli("assess", run, "--store", "new", "--json").json
    assert judged["gap_median"] == pytest.approx(expected["gap_median"], abs=1e-4)
    solved = cli("store", "info", "new", "--json").json["verdicts"]
    assert [each["sampler"].get("search") for each in solved] == ["wide"]
    assert ttgc.load_problem("run/problem.toml").digest == controller.problem.digest
