"""Files and models that have a second, wrong reading."""

import io
import struct
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import scipy.sparse
from scipy.io import savemat
from support import FIXTURES, HERE, cli

import ttgc
from ttgc.reading.last_controls import read_loop_states
from ttgc.reading.points import read_points

INPUTS = FIXTURES / "inputs"
PLAIN = {"states": 2, "controls": 1, "domain": (-1, 1)}


def saved(text, name="points.csv"):
    Path(name).write_text(text)
    return Path(name)


@pytest.mark.parametrize(
    "name, points, values",
    [
        ("move-cost-last", "offset,heading,last_steer\n0.5,0,0\n0.5,0,1\n0.5,0,-1", [2.5478, 6.4696, 3.1647]),
        ("two-controls-move-cost", "x\n0.8", [0.23391]),
        ("rates-up-down", "x\n1\n-1", [0.47547, 0.78166]),
    ],
)
def test_samples_have_the_values_of_an_independent_solver(name, points, values):
    ran = cli("sample", INPUTS / f"{name}.toml", "--points", saved(points), "--workers", "0")
    assert np.genfromtxt(io.StringIO(ran.out), delimiter=",", names=True)["V"].ravel() == pytest.approx(
        values, rel=1e-3
    )


@pytest.mark.parametrize(
    "name, flags, message",
    [
        ("dead-zone", [], "[dynamics] w: it has no slope in the control"),
        ("misplaced-delay", [], "[parameters] delay: nothing uses it"),
        ("map-other-sample-time", ["--sample-time", 0.1], "has only its own, 0.5"),
        ("chained-power", [], "Write (a^b)^c or a^(b^c)"),
        ("park", [], "cannot bring back py there"),
        ("constant-load-state", [], "no control affects load,"),
        ("constant-load-state", [], "a range in [disturbances]"),
        ("oscillator-state", [], "no control affects s, c,"),
        ("oscillator-state", [], "a [preview]"),
    ],
)
def test_check_and_fit_refuse_with_the_true_cause(name, flags, message):
    for command in (["check"], ["fit", "--out", "run", *HERE]):
        ran = cli(*command, INPUTS / f"{name}.toml", *flags)
        assert (ran.status, f"{name}.toml" in ran.err) == (2, True)
        assert message in ran.err


def test_a_cubed_control_is_refused():
    with pytest.raises(ttgc.InputError, match="no slope in the control"):
        ttgc.Problem(lambda x, u: u**3 - x, states=1, controls=1, domain=(-1, 1), bounds=1)


def test_a_cost_on_one_output_and_on_the_moves_has_a_stable_lqr():
    assert ttgc.load_problem(INPUTS / "reactor-one-output.toml").poles.real.max() < 0


@pytest.mark.parametrize(
    "text",
    [
        "theta,omega\n-,-\n0.25,-1.5\n-1.125,0.75",
        'theta,omega,note\n0.25,-1.5,"first\nrun"\n-1.125,0.75,b',
        "0.25, -1.5;\n-1.125, 0.75;",
        '"omega" "theta"\n"1" -1.5 0.25\n"2" 0.75 -1.125',
        "0.25D+00 -0.15D+01\n-1.125d0 7.5D-01",
        "theta,omega\n0.25,-1.5 # first, at rest\n-1.125,0.75  # second",
        "# theta omega\n0.25 -1.5\n# theta omega\n-1.125 0.75",
    ],
)
def test_other_programs_tables_are_read(text):
    assert read_points(saved(text), ["theta", "omega"]).tolist() == [[0.25, -1.5], [-1.125, 0.75]]


@pytest.mark.parametrize("mark", ["# ", "% ", ""])
def test_a_second_header_in_another_order_is_refused(mark):
    with pytest.raises(ttgc.InputError, match="line 3"):
        read_points(saved(f"{mark}theta omega\n0.25 -1.5\n{mark}omega theta\n0.75 -1.125"), ["theta", "omega"])


@pytest.mark.parametrize("column", ["Last Steer", "lastSteer", "steer_prev", "last-steer [rad]"])
def test_the_last_control_goes_before_the_present_one(column):
    problem = ttgc.load_problem(INPUTS / "move-cost-last.toml")
    last = read_loop_states(saved(f"offset,heading,{column},steer\n0.5,0,1,0\n0.5,0,-1,0"), problem)[1]
    assert last.ravel().tolist() == [1, -1]


@pytest.mark.parametrize("name, other", [("K", np.ones((1, 3))), ("Q", np.eye(3))])
def test_a_gain_or_a_weight_is_not_taken_for_the_states(name, other):
    savemat("both.mat", {"X": np.zeros((3, 50)), name: other})
    with pytest.raises(ttgc.InputError, match=rf"X of shape \(3, 50\), {name} of shape"):
        read_points(Path("both.mat"), ["a", "b", "c"])


def test_the_bytes_that_matlab_hides_are_no_array():
    hidden = struct.pack("<12I", 6, 8, 9, 0, 5, 8, 1, 8, 1, 0, 2, 8) + bytes([0, 1, 73, 77, 0, 0, 0, 0])
    for name, variables in {"states.mat": {"X": [[0.5, 0.25]]}, "none.mat": {"note": "text"}}.items():
        savemat(name, variables)
        with open(name, "ab") as file:
            file.write(struct.pack("<2I", 14, len(hidden)) + hidden)
    assert read_points(Path("states.mat"), ["a"]).tolist() == [[0.5], [0.25]]
    with pytest.raises(ttgc.InputError, match="no plain array of numbers"):
        read_points(Path("none.mat"), ["a"])


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.dia_array])
def test_sparse_matrices_are_traced(kind):
    A, B = np.array([[0, 1], [2, -3.0]]), np.array([[0], [0.5]])
    problem = ttgc.Problem(lambda x, u: kind(A) @ x + kind(B).dot(u), Q=kind(np.diag([1, 2.0])), **PLAIN)
    assert [each.tolist() for each in problem.linearisation] == [A.tolist(), B.tolist()]


def test_a_matrix_of_states_and_random_numbers_are_refused():
    X, u, draws = ca.SX.sym("X", 2, 2), ca.SX.sym("u"), np.random.default_rng(0)
    with pytest.raises(ttgc.InputError, match="form a 2 x 2 matrix"):
        ttgc.Problem(u - X, states=X, controls=u, domain=(-1, 1))
    with pytest.raises(ttgc.InputError, match="draws random numbers"):
        ttgc.Problem(lambda x, u: [x[1], u[0] + draws.normal() * x[0]], **PLAIN)


@pytest.mark.parametrize(
    "key, cause",
    [("horizon", "horizon is infinite"), ("discount", "horizon is infinite"), ("diffusion", "is deterministic")],
)
def test_what_other_tools_take_is_answered(key, cause):
    with pytest.raises(ttgc.InputError, match=cause):
        ttgc.Problem(lambda x, u: [x[1], u[0]], **PLAIN, **{key: 1})
    assert cause in cli("check", saved(f"{key} = 1\n" + (INPUTS / "park.toml").read_text(), "mine.toml")).err
