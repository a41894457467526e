"""Fits with preview, dead time and sensors, through workers and the store."""

import csv
from pathlib import Path

import numpy as np
from support import HERE, cli

from ttgc_storage import load_controller

CART = """
states = ["x", "v"]
controls = ["u"]
sample_time = 0.1
delay = 0.2
[parameters]
place = 0
[varying]
place = [-1, 1]
[preview]
place = 1.2
[dynamics]
x = "v"
v = "u - v^3"
[cost]
Q = [10, 0.1]
R = 0.1
[equilibrium]
x = "place"
[domain]
x = [-1.5, 1.5]
v = [-1.5, 1.5]
[bounds]
u = 3
"""
GAUGED = CART + '[measurements]\ngauge = "x"\n[noise]\ngauge = 0.001\n'
ROUGH = {"gap": 0.3, "max_paths": 100, "verdict_starts": 10}


def test_a_fit_beats_lqr_with_preview_and_its_paths_serve_again(tmp_path):
    (tmp_path / "cart.toml").write_text(CART)
    fit = "fit", tmp_path / "cart.toml", "--store", "store", "--gap", 0.03, "--set", "verdict_starts=20", "--json"
    first = cli(*fit, "--out", "first", "--direct", "--workers", 1).json
    scenarios = first["scenarios"]
    assert first["converged"] and scenarios["holds"]
    assert scenarios["cost_mean"] < 1.03 * scenarios["optimal_cost_mean"] < scenarios["lqr_cost_mean"]
    again = cli(*fit, "--out", "again", "--from-store", "--seed", 1, *HERE).json
    assert (again["converged"], again["solved"]) == (True, 0)

    assert cli("store", "export", "store", "paths.npz").status == 0
    assert np.ptp(np.load("paths.npz")["parameters"].reshape(-1, 24), axis=1).any()  # a path's parameters move

    assert cli("export", "first", "--c", "c", "--max-rank", 1).status == 0
    assert load_controller("first").start().step([0.4, 0], [0.4], ahead=np.full(12, 0.4)) == 0


def test_a_sweep_over_the_noise_shares_its_paths_and_shows_what_the_noise_costs():
    Path("cart.toml").write_text(GAUGED)
    settings = "".join(f"{name} = {value}\n" for name, value in ROUGH.items())
    Path("grid.toml").write_text(
        f'problem = "cart.toml"\n[parameters]\n"noise.gauge" = [0.001, 0.2]\n[fit]\n{settings}'
    )
    assert cli("sweep", "grid.toml", "--out", "out", "--parallel", 1, *HERE).status == 0
    sharp, noisy = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert (noisy["solved"], noisy["gap_p90"], noisy["scenarios_failed"]) == ("0", sharp["gap_p90"], "0")
    assert float(noisy["scenario_cost"]) > 1.02 * float(sharp["scenario_cost"])
    assert cli("report", "out").status == 0
    assert f"{float(noisy['scenario_cost']):.4g}" in Path("out/report.html").read_text()
