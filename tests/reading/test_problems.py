import casadi as ca
import numpy as np
import pytest
from measuring import inside
from support import PENDULUM, cli

import ttgc
from ttgc.reading.points import read_points

TEXT = PENDULUM.read_text()
EQUATION = "g*sin(theta) - 0.1*omega + u"
SETTINGS = {"states": 2, "controls": 1, "domain": (-1, 1)}


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    return ttgc.load_problem("mine.toml")


def test_every_way_to_write_a_problem_gives_the_same_samples():
    x, u, mx, mu = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.MX.sym("x", 2), ca.MX.sym("u")
    common = {"Q": [1, 0.1], "R": 0.5, "domain": (-1, 1)}

    def by_assignment(x, u):
        rates = np.zeros_like(x)
        rates[0] = x[1]
        rates[1:] = 9.81 * np.sin(x[:1]) - 0.1 * x[1] + u
        return rates

    def expression(x, u):
        return ca.vertcat(x[1], 9.81 * ca.sin(x[0]) - 0.1 * x[1] + u)

    forms = [
        ttgc.Problem(
            lambda x, u: np.array([x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]]), states=2, controls=1, **common
        ),
        ttgc.Problem(
            lambda x, u, p: [x[1], p["g"] * np.sin(x[0]) - 0.1 * x[1] + u[0]],
            states=2,
            controls=1,
            parameters={"g": 9.81},
            **common,
        ),
        ttgc.Problem(by_assignment, states=2, controls=1, **common),
        ttgc.Problem(expression(x, u), states=x, controls=u, **common),
        ttgc.Problem(expression(mx, mu), states=mx, controls=mu, **common),
    ]
    expected = ttgc.SDRESampler(ttgc.load_problem(PENDULUM))(points := inside(forms[0], 5))[1]
    for form in forms:
        assert ttgc.SDRESampler(form)(points)[1] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: np.tanh(x).sum() + np.dot(x, x) + np.prod(x) + np.mean(x**3),
        lambda x: np.arctan2(x[0], 2 + x[1]) + np.log1p(x[0] ** 2) + np.expm1(x[1]) + np.hypot(x[0], 1) - 1,
        lambda x: np.linalg.solve(np.array([[2, np.cos(x[0])], [np.cos(x[0]), 1]]), x)[0],
        lambda x: x[0] * np.abs(x[1]) + np.maximum(x[0], 0) ** 2 + np.clip(x[1], -0.5, 0.5),
        lambda x: np.where(x[0] > 0, x[0] ** 2, x[0] ** 3) + np.roll(x, 1)[0] + np.diff(x)[0],
        lambda x: np.cross(np.concatenate([x, [1]]), np.array([0, 1, x[0]]))[2] + np.linalg.norm(np.append(x, 1)) - 1,
    ],
)
def test_numpy_maths_is_traced(term):
    problem = ttgc.Problem(lambda x, u: [x[1], term(x) + u[0]], **SETTINGS)
    points = inside(problem, 10)
    assert problem.dynamics(points, np.zeros(1))[:, 1] == pytest.approx([term(x) for x in points], abs=1e-13)


def test_code_that_cannot_be_traced_is_refused():
    import math

    for dynamics in (lambda x, u: [x[1], math.sin(x[0]) + u[0]], lambda x, u: [x[1], u[0] if x[0] > 0 else -u[0]]):
        with pytest.raises(ttgc.InputError, match=r"\[dynamics\].*np\."):
            ttgc.Problem(dynamics, **SETTINGS)


@pytest.mark.parametrize("name", ["lambda", "gamma", "E", "I", "θ", "pi", "sin_1"])
def test_any_name_works(tmp_path, name):
    expected = ttgc.load_problem(PENDULUM).digest
    assert load(tmp_path, TEXT.replace("theta", name)).digest == expected
    assert load(tmp_path, TEXT.replace("\ng =", f"\n{name} =").replace('"g*', f'"{name}*')).digest == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_as_editors_save_them(tmp_path, encoding):
    text = ("# 30° max\n" + TEXT).replace("\n", "\r\n")
    assert load(tmp_path, text, encoding).digest == ttgc.load_problem(PENDULUM).digest


@pytest.mark.parametrize(
    ("text", "value"), [("-2^2", -4), ("2^3**2", 512), ("2^-1*4", 2), ("8/4/2", 1), ("1-2-3", -4), ("cos(pi)", -1)]
)
def test_precedence(text, value):
    assert ttgc.load_problem(PENDULUM, {"g": text}).parameters["g"] == value


@pytest.mark.parametrize("Q", [np.outer([-100, 1], [-100, 1]) / 3, [1, 0], [[1, 0.1 + 1e-16], [0.1, 1]]])
def test_semidefinite_and_rounded_costs_are_accepted(Q):
    assert ttgc.Problem(lambda x, u: [x[1], u[0]], Q=Q, **SETTINGS).poles.real.max() < 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g*sin", "gg*sin", "[dynamics] omega: unknown name 'gg'. Did you mean 'g'?"),
        ("[domain]", "[domian]", "Did you mean 'domain'?"),
        ("R = 0.5", "R = 0.5\n[fit]\nnode = 3", "[fit] unknown setting 'node'. Did you mean 'nodes'?"),
        ("R = 0.5", "R = 0,5", "syntax error"),
        ("+ u", "+ (u", "[dynamics] omega: syntax error"),
        ('theta = "omega"', "", "the entry for 'theta' is missing"),
        ("+ u", "+ u + 1", "[dynamics] omega: the rate is 1 at the equilibrium"),
        ("+ u", "+ 0*u", "cannot be stabilised"),
        ("+ u", "+ u + theta*log(1 + omega)", "NaN or infinite at"),
        ("R = 0.5", "R = 0", "[cost] R: the matrix is not positive definite"),
        ("[1, 0.1]", "[[1, 2], [2, 1]]", "[cost] Q: the matrix is not positive semidefinite"),
        ("[-2, 2]", "[2, -2]", "[domain] theta: the box is empty"),
        ("[-2, 2]", "[nan, 2]", "[domain] theta: expected a finite number"),
        ("[-2, 2]", "[1, 2]", "does not hold the equilibrium"),
        ("R = 0.5", "R = 0.5\n[bounds]\nu = -1", "[bounds] u"),
        ("R = 0.5", 'R = 0.5\n[semilinear]\nA = [["0", "1"], ["g", "0"]]', "[semilinear] A"),
        (EQUATION, "__import__('os').mkdir('ran')", "unknown function"),
        (EQUATION, "u.real", "syntax error"),
        (EQUATION, "9^(9^(9^9))*theta + u", "NaN or infinite"),
        pytest.param(EQUATION, "(" * 5000 + "u" + ")" * 5000, "limit of 100", id="deep expression"),
        pytest.param("[1, 0.1]", "[" * 5000 + "]" * 5000, "limit of 100", id="deep list"),
        pytest.param("g = 9.81", "#" * 9_000_000, "limit of 8 MB", id="large"),
        pytest.param('["theta", "omega"]', str([f"x{i}" for i in range(3000)]), "limit is 2000", id="many states"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    (tmp_path / "mine.toml").write_text(TEXT.replace(old, new))
    ran = cli("fit", "mine.toml", "--out", "run")
    assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert "mine.toml" in ran.err
    assert message in ran.err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.toml"]


def test_a_python_file_names_the_line_that_fails(tmp_path):
    (tmp_path / "mine.py").write_text("import ttgc\nproblem = 1 / 0\n")
    with pytest.raises(ttgc.InputError, match=r"mine\.py:problem, line 2: ZeroDivisionError"):
        ttgc.load_problem("mine.py:problem")


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1\n2,3.25",
        "omega,theta\r\n-1,0.5\r\n\r\n3.25,2\r\n",
        "theta;omega\n0,5;-1\n;\n2;3,25\n",
        "0,5;-1\n2;3,25",
        "Test of 3 May\n\nid,theta,omega\n1,0.5,-1\n2,2,3.25\n",
        "sep=;\nTheta;Omega;\n0,5;-1;\n2;3,25;\n",
        '"theta","omega"\n"0,5","-1"\n"2","3,25"\n',
        "theta\tomega\n0.5\t-1\n2\t3.25",
        "# theta omega\n5.0e-01 -1.0e+00\n2.0e+00 3.25e+00\n",
        ",theta,omega\n0,0.5,-1\n1,2,3.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_points_as_people_save_them(tmp_path, text, encoding):
    (path := tmp_path / "points.csv").write_bytes(text.encode(encoding))
    assert read_points(path, ["theta", "omega"]).tolist() == [[0.5, -1], [2, 3.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row of numbers"),
        ("0,5,1,5", "decimal"),
        ("1,2\n3", "line 2 has 1 columns"),
        ("1,nan", "line 1, omega"),
        ("1,2x\n3,4", "line 1, omega"),
        ("a,b\n1,2", "seems to name the columns"),
        ("theta,speed\n1,2", "no column is named 'omega'"),
        ("1.000;2,5", "thousands"),
    ],
)
def test_ambiguous_points_are_refused(tmp_path, text, message):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(ttgc.InputError, match=rf"points\.csv.*{message}"):
        read_points(path, ["theta", "omega"])
