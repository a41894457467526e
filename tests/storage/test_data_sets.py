"""Samples that go out of a store and into one. The plant is linear, so V is known."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import xarray
from support import HERE, SDRE, cli

import ttgc
from ttgc_storage import CachedSampler, load_controller

SPRING = """
import ttgc

def spring(stiffness=1.0, reach=1):
    def dynamics(x, u):
        return [x[1], -stiffness * x[0] + u[0]]

    return ttgc.Problem(dynamics, states=["place", "speed"], controls=["force"], domain=(-reach, reach))
"""
SOURCE = "plant.py:spring"
P = scipy.linalg.solve_continuous_are([[0, 1], [-1, 0]], [[0], [1]], np.eye(2), np.eye(1))
X = np.random.default_rng(0).uniform(-1, 1, (120, 2))
V, SLOPES = ((X @ P) * X).sum(axis=1), 2 * X @ P


@pytest.fixture(autouse=True)
def plant(in_a_new_folder):
    Path("plant.py").write_text(SPRING)


def solver(store, **arguments):
    return CachedSampler(ttgc.SDRESampler(ttgc.load_problem(SOURCE, arguments)), store)


def imported(file, store="store"):
    return cli("store", "import", store, file, "--problem", SOURCE)


def test_xarray_opens_samples_with_their_names():
    solver("store")(X)
    assert cli("store", "export", "store", "out.zarr").status == 0
    data = xarray.open_zarr("out.zarr").sortby("V")
    order = V.argsort()
    assert data.x.dims == data.gradient.dims == ("sample", "state")
    assert np.array_equal(data.x.sel(state="speed"), X[order, 1])
    assert np.allclose(data.gradient.sel(state="place"), SLOPES[order, 0])
    assert np.allclose(data.V, V[order])
    assert data.attrs["parameters"] == {"stiffness": 1.0, "reach": 1}


def test_xarray_opens_paths_with_their_names(run_of):
    assert cli("store", "export", run_of("f8-cubic"), "out.zarr").status == 0
    data = xarray.open_zarr("out.zarr").load()
    problem = load_controller(run_of("f8-cubic")).problem
    assert (tuple(data.state.values), tuple(data.control.values)) == (problem.states, problem.controls)
    assert data.u.dims == ("sample", "control")
    first = data.where(data.path == 0, drop=True)
    assert first.time[0] == 0
    assert (np.diff(first.time) > 0).all()
    assert (np.diff(first.V) < 0).all()
    assert "whole paths" in imported("out.zarr").err


@pytest.mark.parametrize("file", ["out.csv", "out.npz", "out.zarr"])
def test_an_export_is_imported_whole_and_once_and_answers_for_no_solver(file):
    values, gradients = solver("theirs")(X)
    assert cli("store", "export", "theirs", file).status == 0
    assert imported(file).out.startswith("120 samples added")
    assert imported(file).out.startswith("0 samples added")
    cache = solver("store")
    found = np.column_stack(cache.everything(2))
    assert sorted(found.tolist()) == sorted(np.column_stack([X, values, gradients]).tolist())
    cache(X)
    assert cache.solved == 120
    assert solver("store", stiffness=2).count() == 0


@pytest.mark.filterwarnings("ignore")  # xarray's own way of storing names is not yet in Zarr's standard
def test_a_data_set_that_xarray_wrote_gives_the_right_controller():
    arrays = {"x": (("state", "sample"), X.T[::-1]), "gradient": (("sample", "state"), SLOPES[:, ::-1])}
    xarray.Dataset(arrays | {"V": ("sample", V)}, {"state": ["speed", "place"]}).to_zarr("mine.zarr")
    assert imported("mine.zarr").status == 0
    flags = ["--store", "store", "--from-store", "--set", "verdict_starts=0", "--json", *SDRE, *HERE]
    summary = cli("fit", SOURCE, "--out", "run", *flags).json
    assert (summary["converged"], summary["solved"]) == (True, 0)
    assert summary["parameters"] == {"stiffness": 1.0, "reach": 1}
    assert np.allclose(load_controller("run")(X), -X @ P[:, 1:], atol=1e-2)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"values": np.r_[np.nan, V[1:]]}, "values"),
        ({"values": V[1:]}, "values must have shape"),
        ({"states": ["place", "sped"]}, "Rename them"),
        ({"points": np.c_[X, X], "gradients": np.c_[X, X]}, "4 coordinates"),
        ({"values": V + 1}, "has other values"),
    ],
)
def test_a_bad_file_is_refused_and_adds_nothing(changes, said):
    np.savez("mine.npz", points=X[:10], values=V[:10], gradients=SLOPES[:10])
    assert imported("mine.npz").status == 0
    np.savez("mine.npz", **{"points": X, "values": V, "gradients": SLOPES} | changes)
    ran = imported("mine.npz")
    assert (ran.status, "mine.npz" in ran.err, said in ran.err) == (2, True, True), ran.err
    assert solver("store").count() == 10


def test_an_export_does_not_replace_a_store():
    solver("samples.zarr")(X)
    assert "not an earlier export" in cli("store", "export", "samples.zarr", "samples.zarr").err
    assert solver("samples.zarr").count() == 120


def test_the_arguments_of_a_function_tell_its_problems_apart():
    tables = f'problem = "{SOURCE}"\n[parameters]\nstiffness = [1, 2, 3]\n[fit]\ntol = 1e-2\nverdict_starts = 0'
    Path("sweep.toml").write_text(tables)
    assert cli("sweep", "sweep.toml", "--out", "out", *HERE).status == 0
    lines = cli("store", "info", "out").out
    assert all(f"stiffness={value}" in lines for value in (1, 2, 3))
    for row in csv.DictReader(Path("out/results.csv").read_text().splitlines()):
        assert load_controller(f"out/{row['run']}").problem.parameters["stiffness"] == int(row["stiffness"])


def test_an_argument_is_not_taken_for_a_parameter_of_the_dynamics():
    text = SPRING.replace("(x, u)", "(x, u, p)").replace("u[0]", "p['gain'] * u[0]")
    Path("plant.py").write_text(text.replace("domain=", "parameters={'gain': 1}, domain="))
    problem = ttgc.load_problem(SOURCE).with_parameters({"gain": 2})
    assert problem.parameters == {"gain": 2, "stiffness": 1.0, "reach": 1}
    with pytest.raises(ttgc.InputError, match="unknown parameter 'stiffness'"):
        problem.with_parameters({"stiffness": 2})
