"""Scenarios, and the verdict on them."""

import numpy as np
import pytest
from support import cli

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.scenario_verdict import Tried
from ttgc.evaluation.scenarios import draw_scenarios
from ttgc.reading.signal_files import read_signals
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.scenarios import Scenarios, run_scenarios
from ttgc_storage import save_controller

CART = """
states = ["x"]
controls = ["u"]
sample_time = 0.1
[parameters]
aim = 0
load = 0
[dynamics]
x = "u + load"
[equilibrium]
x = "aim"
u = "free"
[cost]
Q = 1
R = 1
[domain]
x = [-2, 2]
[bounds]
u = 1
[varying]
aim = [-1, 1]
"""


def cart(folder, more=""):
    (path := folder / "cart.toml").write_text(CART + more)
    return ttgc.load_problem(path)


def saved_lqr(problem):
    save_controller(ttgc.Controller(LoopLaw.lqr(problem)), "run")
    return "run"


def test_signals_keep_their_ranges_and_rates_and_rest_for_the_last_third(tmp_path):
    problem = cart(tmp_path, "[disturbances]\nload = [-0.1, 0.3]\n[rates]\naim = [-0.5, 2]\n")
    scenarios = draw_scenarios(problem, 60, seed=1)
    aims, loads = np.moveaxis(scenarios.at_samples(), -1, 0)
    rates = np.diff(aims) / 0.1
    assert -0.5 <= rates.min() < -0.45
    assert 1.8 < rates.max() <= 2
    assert (np.count_nonzero(np.diff(loads), axis=1) == 3).all()
    assert (aims.min(), aims.max(), loads.min(), loads.max()) == pytest.approx((-1, 1, -0.1, 0.3), abs=0.03)
    assert not np.diff(scenarios.at_samples()[:, 2 * scenarios.samples // 3 :], axis=1).any()
    assert 0.7 < np.abs(scenarios.starts[:, 0] - aims[:, 0]).max() <= 0.8
    halved = draw_scenarios(problem, 5, seed=1, share=0.5)
    assert halved.signals == pytest.approx(scenarios.signals[:5] * [1, 0.5])


@pytest.mark.parametrize(
    "text",
    [
        "time,aim\n0,0\n1.5,0.5\n",
        "# a log\nnote;Aim [m];t (s)\na;0;0\nb;0,5;1,5\n",
        "\ufeffTime\taim\r\n0\t0\r\n1.5\t0.5\r\n",
        "0 0\n1.5 0.5\n",
    ],
)
def test_a_file_of_signals_is_read_like_one_of_states(tmp_path, text):
    (path := tmp_path / "signals.csv").write_text(text)
    columns = read_signals(path, cart(tmp_path))
    assert {name: column.tolist() for name, column in columns.items()} == {"time": [0, 1.5], "aim": [0, 0.5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,aim\n0,0\n1,oops\n", "line 3, aim: 'oops' is not a finite number"),
        ("t,aym\n0,0\n", "no column is named after a signal. Name one of aim"),
        ("when,aim\n0,0\n", "no column is named 'time'"),
    ],
)
def test_a_faulty_file_of_signals_is_named_with_its_fault(tmp_path, text, message):
    (path := tmp_path / "signals.csv").write_text(text)
    with pytest.raises(ttgc.InputError, match=f"signals.csv: .*{message}"):
        read_signals(path, cart(tmp_path))


def test_a_step_costs_what_the_riccati_equation_says_and_foresight_halves_it(tmp_path):
    """For x' = u with unit weights, a step s costs s^2 unforeseen. Foreseen, half of it is made early: 2 (s / 2)^2."""
    run = saved_lqr(cart(tmp_path))
    (tmp_path / "step.csv").write_text("t,aim\n0,0\n8,0.5\n16,0.5\n")
    judged = cli("assess", run, "--signals", "step.csv", "--json")
    figures = judged.json["scenarios"]
    assert (judged.status, figures["holds"]) == (0, True)
    assert (figures["cost_mean"], figures["optimal_cost_mean"]) == pytest.approx((0.25, 0.125), rel=3e-3)
    simulated = cli("simulate", run, "--signals", "step.csv", "--plot", "run.png")
    assert "aim held from each row to the next" in simulated.out
    assert "0.2501" in simulated.out
    assert (tmp_path / "run.png").stat().st_size > 10_000


def test_a_limit_that_only_preview_can_keep_gives_status_3_and_the_preview(tmp_path):
    """The wall comes 0.5 too near, and the cart's top speed is 1."""
    run = saved_lqr(cart(tmp_path, '[constraints]\nwall = "x <= aim + 0.5"\n'))
    (tmp_path / "late.csv").write_text("t,aim\n0,0.5\n4,-0.5\n")
    judged = cli("assess", run, "--signals", "late.csv", "--json")
    assert judged.status == 3
    assert 0.5 <= judged.json["scenarios"]["preview"] <= 0.7
    assert judged.json["scenarios"]["constraints"]["wall"]["excess_max"] == pytest.approx(1, abs=1e-6)
    assert "From a preview of" in judged.json["scenarios"]["message"]
    (tmp_path / "early.csv").write_text("t,aim\n0,0.5\n0.2,-0.5\n")
    excused = cli("assess", run, "--signals", "early.csv")
    assert excused.status == 0
    assert "no path was found that keeps the limits" in excused.out


def test_a_load_that_is_seen_too_late_gives_the_share_of_its_range_that_holds(tmp_path):
    """A step across the load's range acts unseen for a sample, and moves the cart by 0.16. The limit is at 0.1."""
    text = CART.partition("[varying]")[0].replace("[-2, 2]", "[-0.02, 0.02]") + "x = 0.1\n"
    (path := tmp_path / "loaded.toml").write_text(text + "[disturbances]\nload = [-0.8, 0.8]\n[noise]\nx = 1e-4\n")
    problem = ttgc.load_problem(path)
    controller = ttgc.Controller(LoopLaw.lqr(problem))
    verdict = ttgc.assess(problem, controller, 3).scenarios
    assert not verdict.holds
    assert 0 < verdict.share < 0.1 / 0.16
    assert f"All would hold for {verdict.share:.0%} of the disturbances' ranges" in verdict.message
    assert run_scenarios(problem, controller, draw_scenarios(problem, 50, 0, verdict.share)).excesses.max() <= 0
    run = ttgc.simulate(problem, controller, [0], 20, steps={5: {"load": 0.05}})
    assert run.estimates["load"][run.times < 5] == pytest.approx(0, abs=0.02)
    assert run.estimates["load"][run.times > 10] == pytest.approx(0.05, abs=0.02)


def test_a_slow_loop_is_given_time_and_an_offset_that_stays_is_a_failure(tmp_path):
    """u = gain (aim - x) + bias comes to rest bias / gain away: here 0.2, or a tenth of the half-width."""
    conditions = Conditions.of(problem := cart(tmp_path))
    scenarios = Scenarios(np.array([[1.0]]), np.zeros((1, 1, 1)), 60)
    assert not Tried.of(conditions, lambda x, p: 0.25 * (p - x), scenarios).stays_away.any()
    assert run_scenarios(problem, lambda x, p: 0.25 * (p - x), scenarios).offsets > 0.1
    biased = Tried.of(conditions, lambda x, p: p - x + 0.2, scenarios)
    assert (biased.stays_away[0], biased.quiet.offsets[0]) == (True, pytest.approx(0.1, rel=1e-4))


def test_the_report_speaks_of_the_whole_loop_with_its_preview_and_dead_time(tmp_path):
    (path := tmp_path / "late.toml").write_text("delay = 0.3\n" + CART + "[preview]\naim = 1\n")
    run = saved_lqr(ttgc.load_problem(path))
    reported = cli("report", run, "--starts", 4, "--direct")
    assert reported.status == 0, reported.err
    page = (tmp_path / run / "report.html").read_text()
    for text in ("holds in 50 of 50 scenarios", "Scenarios tried", "varying, seen 1 ahead", "The worst scenario"):
        assert text in page
