"""A fit with preview and dead time, through workers and the store."""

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
