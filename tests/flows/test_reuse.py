"""Closed-loop fits on the paths that other fits have stored."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hasty import shorten_training
from support import EXAMPLES, FIXTURES, HERE, cli

import ttgc
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.starts import Starts, Use
from ttgc.samplers.paths.records import Layout, Paths
from ttgc.synthesis.loop.stock import StoredPaths, share_out
from ttgc.synthesis.loop.trainer import Trainer
from ttgc_flows.fitting.services import Services
from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_storage.controllers import load_run
from ttgc_storage.store import Store

CUBIC = "import ttgc\nproblem = ttgc.Problem(lambda x, u: x**3 + u, states=1, controls=1, domain=(-{0}, {0}), bounds=5)"


def cubic(reach=0.8):
    Path("cubic.py").write_text(CUBIC.format(reach))
    return "cubic.py:problem"


def fit(source, *flags):
    return cli("fit", source, "--store", "store", "--set", "verdict_starts=20", "--json", *flags, *HERE)


def test_another_seed_meets_the_gap_on_the_stored_paths(run_of):
    first = load_run(run := run_of("f8-cubic"))[1]
    flags = ["--out", "run", "--read-from", run, "--reuse", "--seed", 7, "--json", *HERE]
    again = cli("fit", EXAMPLES / "f8-cubic.toml", *flags).json
    assert (again["sampler"], again["converged"]) == ("paths", True)
    assert again["solved"] <= first["solved"] / 10
    assert again["cached"] >= 0.99 * first["paths"]


def test_no_stored_path_from_a_verdicts_or_a_held_out_start_is_trained_on(monkeypatch):
    shorten_training(monkeypatch)
    starts = Starts(problem := ttgc.load_problem(cubic()))
    fitted = starts(Use.FITTED, 100, 3, 0)
    unseen = [starts(Use.HELD_OUT, 400, 0), starts(Use.VERDICT, 20, 0), starts(Use.VERDICT, 20, 1)]
    services = Services([Store("store", create=True)], Cluster(ClusterSettings(workers=0)), Runner())
    PathSource(problem, Purpose.FIT, services.cached_paths)(np.vstack([fitted, *unseen]))
    seen, start, extend = [], Trainer.start, Trainer.with_paths
    monkeypatch.setattr(Trainer, "start", lambda *given: seen.append(given[1]) or start(*given))
    monkeypatch.setattr(Trainer, "with_paths", lambda *given: seen.extend(given[1:3]) or extend(*given))
    result = fit(cubic(), "--out", "run", "--from-store", "--gap", 0.02).json
    assert (result["converged"], result["solved"], result["paths"]) == (True, 0, 500)
    assert sorted(Paths.join(seen).starts.tolist()) == sorted(fitted.tolist())


def test_the_held_out_starts_of_an_earlier_release_are_found_and_the_cheapest_path_of_a_start_is_taken():
    starts = Starts(problem := ttgc.load_problem(cubic()))
    held_out, fitted = starts(Use.HELD_OUT, 300, 42), starts(Use.FITTED, 50, 42, 0)

    def paths(rows, cost):
        return replace(Paths.none(Layout.of(problem), rows), costs=np.full(len(rows), cost))

    both = Paths.join([paths(np.vstack([fitted, held_out]), 2.0), paths(np.vstack([fitted[:10], held_out[:5]]), 1.0)])
    stored = StoredPaths(both, both.costs == 1)
    shares = share_out(stored, starts, starts(Use.HELD_OUT, 300, 0), starts(Use.VERDICT, 9, 0), only=False)
    assert np.array_equal(shares.held_out, held_out)
    assert sorted(np.r_[shares.typical.costs, shares.others.costs]) == [1.0] * 10 + [2.0] * 40


def test_reuse_fills_an_empty_store_and_adds_what_a_wider_domain_needs(monkeypatch):
    shorten_training(monkeypatch)
    assert fit(cubic(0.1), "--out", "narrow", "--reuse", "--max-paths", 80).json["sampler"] == "paths"
    alone = fit(cubic(1.5), "--out", "alone", "--from-store").json
    assert (alone["converged"], alone["solved"]) == (False, 0)
    wide = fit(cubic(1.5), "--out", "wide", "--reuse").json
    assert wide["converged"]
    assert wide["cached"] >= alone["paths"]
    assert fit(cubic(1.5), "--out", "alone", "--from-store").json["converged"]


def test_the_paths_of_the_released_format_serve(monkeypatch):
    shorten_training(monkeypatch)
    shutil.copytree(FIXTURES / "version-2" / "samples.zarr", "store")
    result = fit(FIXTURES / "version-2" / "problem.toml", "--out", "run", "--from-store").json
    assert (result["sampler"], result["solved"]) == ("paths", 0)
    assert result["paths"] == cli("store", "info", "store", "--json").json["paths"]


@pytest.mark.parametrize(
    ("flags", "said"), [([], "holds 0 samples"), (["--sampler", "paths"], "too few optimal paths")]
)
def test_an_empty_store_is_not_enough(flags, said):
    Store("store", create=True)
    ran = cli("fit", cubic(), "--out", "run", "--store", "store", "--from-store", *flags, *HERE)
    assert (ran.status, said in ran.err) == (2, True), ran.err
