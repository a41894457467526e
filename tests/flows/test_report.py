import csv
import html.parser
import re
from pathlib import Path

import numpy as np
import pytest
from measuring import inside
from support import cli, example

import ttgc
from ttgc.evaluation.baselines import lqr_feedback
from ttgc.evaluation.wording import least_share
from ttgc.reading.expressions import evaluate
from ttgc_flows.reporting.equations import equations_of
from ttgc_flows.reporting.evidence import CLAIMED_RUNS, Evidence
from ttgc_storage import save_controller


def report(run, *flags):
    assert cli("report", run, "--out", "page.html", *flags, "--direct").status == 0
    tags, page = [], Path("page.html").read_text()
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert all(
        given.get("src", "data:").startswith("data:") and tag not in ("script", "link", "a") for tag, given in tags
    )
    return page


def test_the_report_opens_with_the_verdict_and_says_what_may_be_claimed(run_of):
    page = report(run_of("swing-up"))
    assert re.search(r"</h1>\s*<p class=\"good\">The controller stabilises 500 of 500 starts", page)
    assert all(
        text in page
        for text in ("At least 99% of the reachable starts are stabilised", "Further delay", "up to a sample time of")
    )
    assert page.count("<img") >= 6


def test_a_box_fit_that_is_far_from_optimal_is_called_so(pendulum_run):
    page = report(pendulum_run, "--starts", 30)
    assert all(text in page for text in ("It misses the target of 1%", "takes 459 runs", "control error"))


def test_the_report_says_when_lqr_is_as_good_and_users_text_stays_text():
    names = {"states": ["=1+1", r"$\bad{$"], "controls": ["@u"], "name": "<script>alert(1)</script>"}
    problem = ttgc.Problem(lambda x, u: [x[1], u[0]], domain=(-1, 1), **names)
    save_controller(ttgc.synthesize(problem).controller, "run")
    page = report("run", "--starts", 4)
    assert all(text in page for text in ("LQR is as good", "&lt;script&gt;"))
    assert cli("simulate", "run", "--x0", "1,0", "--csv", "run.csv", "--plot", "run.svg").status == 0
    assert next(csv.reader(Path("run.csv").read_text().splitlines())) == ["t", "'=1+1", r"$\bad{$", "'@u"]


def test_the_claim_of_99_percent_takes_459_runs():
    assert least_share(458, 458) < 0.99 < least_share(CLAIMED_RUNS, 459) == pytest.approx(0.01 ** (1 / 459))


@pytest.mark.parametrize("name", ["cart-pole", "acrobot-mass", "cstr", "quadrotor", "f8-cubic"])
def test_the_printed_equations_read_back_as_the_dynamics(name):
    problem = example(name)
    x, u = inside(problem, 1)[0], problem.holding + 0.01
    scope, lines = dict(zip(problem.states + problem.controls, [*x.tolist(), *u.tolist()])), equations_of(problem)
    for left, right in (line.split(" = ") for line in lines[problem.dimension :] + lines[: problem.dimension]):
        scope[left] = evaluate(right, scope)
    assert [scope[f"d{state}/dt"] for state in problem.states] == pytest.approx(
        problem.dynamics(x[None], u)[0], rel=1e-3
    )


def test_times_and_peaks_have_their_closed_forms():
    """From x = 3 the control stays at -1 until x = 1, and x then decays at the rate 1, to 1% of 3."""
    problem = ttgc.Problem(lambda x, u: u, states=1, controls=1, domain=(-3, 3), bounds=(-1, 2))
    lqr = lqr_feedback(problem)
    for (run,) in Evidence.gather(lqr, ttgc.assess(problem, lqr, [[3]])).runs.values():
        assert (run.settling_time(problem), *run.peaks(problem)) == pytest.approx((2 - np.log(0.03), 1), rel=0.01)
        assert run.time_at_limits(problem) == pytest.approx(2, rel=0.1)
