import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from support import cli

import ttgc
from ttgc.evaluation.weak_values import unstabilisable_values
from ttgc.samplers.paths.sampler import PathSampler

# V = x^2 / |speed|
STEERING = """
states = ["x"]
controls = ["u"]
[parameters]
speed = 2
[varying]
speed = [{slowest}, 3]
[dynamics]
x = "speed*u"
[cost]
Q = 1
R = 1
[domain]
x = [-1, 1]
[fit]
verdict_starts = 30
"""


def steering(slowest=0.5):
    Path("steering.toml").write_text(STEERING.format(slowest=slowest))
    return "steering.toml"


def sampled(points, *flags):
    ran = cli("sample", steering(), "--points", points, *flags)
    assert ran.status == 0, ran.err
    return np.genfromtxt(io.StringIO(ran.out), delimiter=",", names=True), ran.err


def test_sample_takes_the_varying_parameters_from_their_columns():
    Path("own.csv").write_text("speed,x\n1,0.5\n2.5,0.5\n0.5,-1\n")
    for counts in ("3 solved, 0 from", "0 solved, 3 from"):
        table, log = sampled("own.csv")
        assert table["V"] == pytest.approx([0.25, 0.1, 2], rel=1e-3)
        assert table["dVdx"] == pytest.approx([1, 0.4, -4], rel=1e-2)
        assert table["speed"].tolist() == [1, 2.5, 0.5]
        assert counts in log
    savemat("plain.mat", {"starts": [[0.5], [-1]]})
    assert sampled("plain.mat")[0]["V"] == pytest.approx([0.125, 0.5], rel=1e-3)


@pytest.mark.parametrize(
    ("speed", "flags", "message"),
    [(1, ["-p", "speed=1"], "given by -p and by a column"), (4, [], "own.csv: speed = 4 is outside its range")],
)
def test_sample_refuses_a_doubtful_column(speed, flags, message):
    Path("own.csv").write_text(f"speed,x\n{speed},0.5\n")
    ran = cli("sample", steering(), "--points", "own.csv", *flags)
    assert (ran.status, message in ran.err) == (2, True)


def test_check_names_the_value_at_which_the_plant_cannot_be_stabilised():
    ran = cli("check", steering(slowest=-1.1))
    assert ran.status == 1
    assert "cannot be stabilised at speed=0." in ran.out


@pytest.mark.parametrize(
    ("rate", "poles"),
    [
        (lambda x, u, p: x + (p["a"] - 0.377) * u, [0.377]),
        (lambda x, u, p: np.cos(2 * p["a"]) * u, [np.pi / 4, 3 * np.pi / 4]),
        (lambda x, u, p: (p["a"] - 1) * u - x, []),
        (lambda x, u, p: ((p["a"] - 1) ** 2 + 1e-3) * u, []),
    ],
)
def test_only_true_losses_of_control_are_named(rate, poles):
    problem = ttgc.Problem(rate, states=1, controls=1, domain=(-1, 1), parameters={"a": 2}, varying={"a": (0, 3)})
    assert [p.item() for p in unstabilisable_values(problem)] == pytest.approx(poles, abs=1e-5)


def test_check_counts_only_paths_and_states_no_gap_without_them(monkeypatch):
    """LQR settles from every start, but the solver is made to fail from those on the right."""
    solve, failed = PathSampler.paths, set()

    def half(sampler, starts, *guesses, **search):
        paths = solve(sampler, starts, *guesses, **search)
        failed.update(starts[starts[:, 0] > 0, 0].tolist())
        return replace(paths, costs=np.where(starts[:, 0] > 0, np.inf, paths.costs))

    assert "LQR may be all that you need" in cli("check", steering()).out
    monkeypatch.setattr(PathSampler, "paths", half)
    out = cli("check", steering()).out
    assert f"{30 - len(failed)} of 30 solved by paths" in out
    assert "within" not in out
    assert "all that you need" not in out
    assert cli("check", steering(), "--json").json["lqr_gap_p90"] is None


def test_a_domain_with_no_start_inside_is_refused_with_its_file():
    text = STEERING.format(slowest=1) + '[constraints]\nnarrow = "-1e-7 <= x <= 1e-7"'
    Path("narrow.toml").write_text(text)
    ran = cli("check", "narrow.toml")
    assert (ran.status, "narrow.toml, [domain]: none of" in ran.err) == (2, True), ran.err


def test_check_refuses_more_varying_parameters_than_a_fit_takes():
    names = [f"p{k}" for k in range(8)]
    text = STEERING.format(slowest=1).replace('"speed*u"', f'"speed*u - x*({" + ".join(names)})"')
    text = text.replace("[varying]", "".join(f"{name} = 1\n" for name in names) + "[varying]")
    Path("many.toml").write_text(text.replace("[dynamics]", "".join(f"{n} = [1, 2]\n" for n in names) + "[dynamics]"))
    ran = cli("check", "many.toml")
    assert (ran.status, "up to 8 parameters, and there are 9" in ran.err) == (2, True), ran.err


def test_check_is_not_sound_where_most_paths_fail_though_lqr_settles(monkeypatch):
    solve = PathSampler.paths

    def few(sampler, starts, *guesses, **search):
        paths = solve(sampler, starts, *guesses, **search)
        return replace(paths, costs=np.where(starts[:, 0] > -0.6, np.inf, paths.costs))

    monkeypatch.setattr(PathSampler, "paths", few)
    ran = cli("check", steering())
    assert ran.status != 0
    assert "NOT sound" in ran.out
    assert "not judged, since most trials failed" in ran.out
