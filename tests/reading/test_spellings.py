"""Problem files, flags and settings as users of MATLAB, Python and word processors write them."""

import math
from pathlib import Path

import numpy as np
import pytest
from support import HERE, PENDULUM, cli

import ttgc
from ttgc.reading.matrices import parse_state
from ttgc.synthesis.options import SynthesisOptions

TEXT = PENDULUM.read_text()


def load(old, new, parameters=None):
    assert old in TEXT
    Path("mine.toml").write_text(TEXT.replace(old, new))
    return ttgc.load_problem("mine.toml", parameters)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(
            ("[1, 0.1]", Q)
            for Q in [
                '"diag([1, 0.1])"',
                '"np.diag([1, 0.1])"',
                '"diag([1 0.1])"',
                '"diag(1, 1/10)"',
                '"1e-1*diag([10; 1])"',
                '"diag([10, 1])/10"',
                '"[1 0; 0 0.1]"',
                '"np.array([[1, 0], [0, .1]])"',
                "[1 0; 0 0.1]",
                "[1, 0;\n 0, .1];",
                "[1; 0.1]",
                "[1., .1]",
            ]
        ),
        ("R = 0.5", "R = .5"),
        ("R = 0.5", 'R = "0.5*eye(1)"'),
        ("R = 0.5", "R = 5.e-1  # it's [1 2]"),
        ("g = 9.81", "% Earth's\ng = 9.81;"),
        ("[-2, 2]", "[−2, 2]"),
        ("[-5, 5]", "[–5 5]"),
        ("[-5, 5]", '"[-5, 5]"'),
        ("g*sin(theta) - 0.1*omega", "g.*sin（theta） — 0.1∗omega"),
        *(("R = 0.5", f"R = 0.5\n[bounds]\nu = {bound}") for bound in ["inf", "+inf", "Inf", '"inf"', '"∞"']),
    ],
)
def test_other_spellings_of_the_pendulum(old, new):
    problem, plain = load(old, new), ttgc.load_problem(PENDULUM)
    assert problem.digest == plain.digest
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([-2, -5], [2, 5])


def test_mending_leaves_text_alone():
    name = "a−b .5; [1 2] % True"
    assert load('"pendulum"', f'"{name}";').name == name


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("omega.^3", 8),
        ("omega./4", 0.5),
        ("omega²", 4),
        ("-omega³/g²", -8 / 9.81**2),
        ("(omega + theta)²", 6.25),
        ("omega*10⁻²", 0.02),
        ("sind(15*omega)", 0.5),
        ("omega*cosd(60)*atand(1)", 45),
        ("sec(theta) - 1", 1 / math.cos(0.5) - 1),
    ],
)
def test_terms(term, value):
    problem = load("g*sin(theta) - 0.1*omega", term)
    assert problem.dynamics(np.array([[0.5, 2.0]]), np.zeros(1))[0, 1] == pytest.approx(value)


@pytest.mark.parametrize(("declared", "used"), [("\xb5", "\u03bc"), ("\u03bc", "\xb5"), ("ϕ", "φ"), ("m²", "m²")])
def test_letters_that_look_alike_are_one_name(declared, used):
    assert load("g = 9.81", f'g = "2*{used}"\n"{declared}" = 1', {used: 3}).parameters == {"g": 6, declared: 3}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g = 9.81", "g = 9.81 % gravity", r"line 6.*comment starts with #"),
        ("g = 9.81", "g = 9.81 // gravity", r"line 6.*comment starts with #"),
        ("g = 9.81", "g = 9.81 m/s^2", r"line 6.*without its unit"),
        ("g = 9.81", "g = 9.81\ng = 1", r"line 7.*once"),
        ("[1, 0.1]", "[1,0; 0,1]", r"line 13.*a matrix as \[\["),
        ("[1, 0.1]", '"[1,0; 0,1]"', "decimal"),
        ("[1, 0.1]", "diag([1, 0.1])", r"line 13.*need quotes"),
        ("[1, 0.1]", '"1 + 2*eye(2)"', r"\[cost\] Q"),
        ("[-2, 2]", "[-inf, 2]", r"\[domain\] theta.*finite"),
        ("R = 0.5", 'R = 0.5\n[bounds]\nu = "1/0"', r"\[bounds\] u.*infinite"),
        ("sin(theta)", "sin²(theta)", r"sin\(\.\.\.\)\^2"),
        ("sin(theta)", "sin(theta + 30°)", "deg2rad"),
        ("0.1*omega", "0.1*\u043emega", "cyrillic small letter o"),
        ("+ u", "+ u*cos(t)", "depend on time"),
    ],
)
def test_the_true_cause_is_named(old, new, message):
    with pytest.raises(ttgc.InputError, match=rf"mine\.toml.*{message}"):
        load(old, new)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-2",
        "0.5 -2",
        "[0.5; -2]",
        "[.5 −2]'",
        "(1/2, -2,)",
        "np.array([0.5, -2.])",
        "0,5;-2",
        "sin(pi/2)/2 -max(1, 2)",
        "1 - 0.5, -g",
        "(1)/2,-(2)",
        "omega=-2,theta=0.5",
        "omega = -2 theta = 0.5",
        "{'omega': -2, 'theta': 0.5}",
    ],
)
def test_a_typed_state(text):
    assert parse_state(text, ["theta", "omega"], {"g": 2}) == [0.5, -2]


@pytest.mark.parametrize(
    "text", ["", "1 - 2", "1,,2", "0,5,1", "theta=1", "theta=1,0", "theta=1,theta=2", "inf 0", "["]
)
def test_a_mistyped_state(text):
    with pytest.raises(ttgc.InputError):
        parse_state(text, ["theta", "omega"], {})


def test_simulate_starts_where_it_is_told(pendulum_run):
    assert cli("simulate", pendulum_run, "--x0", "omega=0,theta=pi/4", "--t-final", 0.1, "--csv", "run.csv").status == 0
    assert np.loadtxt("run.csv", delimiter=",", skiprows=1)[0, :3].tolist() == [0, math.pi / 4, 0]


@pytest.mark.parametrize(("given", "meant"), [(True, "yes"), (np.False_, "no"), ("True", "yes"), ("off", "no")])
def test_yes_or_no(given, meant):
    assert SynthesisOptions.parse({"subtract_lqr": given}).subtract_lqr == meant


def test_counts_and_booleans_in_flags_and_files():
    load("R = 0.5", 'R = 0.5\n[fit]\nsubtract_lqr = true\nmax_sweeps = "1e1"')
    flags = ["--sampler", "sdre", "--tol", 0.1, "--max-samples", "1e5", "--max-rank", "2e1", "--nodes", "[8 1e1]"]
    settings = cli("fit", "mine.toml", "--out", "run", *flags, "--json", *HERE).json["settings"]
    expected = {"subtract_lqr": "yes", "max_sweeps": 10, "max_samples": 100_000, "max_rank": 20, "nodes": [8, 10]}
    assert settings.items() >= expected.items()
    for flag in (["--max-samples", "1.5"], ["--seed", "1e999999999"], ["--set", "max_rank=true"]):
        assert cli("fit", "mine.toml", "--out", "run", *flag, *HERE).status == 2


def test_parameters_of_a_python_file_are_read_as_their_kind():
    Path("mine.py").write_text(
        "import ttgc\n"
        "def build(damped=True):\n"
        "    rates = lambda x, u, p: [u[0] - p['k'] * damped * x[0]]\n"
        "    return ttgc.Problem(rates, states=1, controls=1, domain=(-1, 1), parameters={'k': 1.0})\n"
        "problem = build()\n"
    )
    for name, parameters, rate in (("build", {"damped": "false"}, 0), ("problem", {"k": "pi/2"}, -math.pi / 2)):
        assert ttgc.load_problem(f"mine.py:{name}", parameters).dynamics(np.ones((1, 1)), np.zeros(1)) == rate
