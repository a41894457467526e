import math
import os
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from support import cli

import ttgc
from ttgc.reading.points import read_points

STATES = ["theta", "omega"]


def read(text, states=STATES):
    Path("points.csv").write_text(text)
    return read_points(Path("points.csv"), states).tolist()


@pytest.mark.parametrize(
    "cell",
    [
        *("#DIV/0!", "#N/A", "#NV", "#WERT!", "#ЗНАЧ!", "#Н/Д", "#¡DIV/0!", "#¿NOMBRE?", "#####", "Err:502"),
        *("NA", "N/A", "n/a", "NaN", "null", "None", "-", "?", "k.A.", "нет", "欠測", "1/2"),
    ],
)
@pytest.mark.parametrize("row", ["{0},{0}", "{0},2", "2,{0}"])
def test_a_row_without_its_numbers_is_refused_wherever_it_is(cell, row):
    row = row.format(cell)
    for header in (["theta,omega"], []):
        for place in range(bool(header) and row == "-,-", 3):  # right below a header, dashes are a row of units
            rows = ["1,0", "3,4"]
            rows.insert(place, row)
            with pytest.raises(ttgc.InputError, match=rf"points\.csv: line {len(header) + place + 1}\b"):
                read("\n".join(header + rows))


@pytest.mark.parametrize(
    ("text", "states", "line"),
    [
        ("theta,omega\n1,0\n#N/A\n", STATES, 3),
        ("theta;omega\n#NV;#NV\n1;0\n", STATES, 2),
        ("theta omega\n1 0\n#N/A 2\n", STATES, 3),
        ("id,theta,omega\n#1,1,0\n#2,3,4\n", STATES, 2),
        ("t theta omega note\n1 0 3\n", STATES, 2),
        ("1,0\ntheta,omega\n3,4\n", STATES, 2),
        ("id,theta,omega\na,1,0\nb,2,1\nTotal,3,1\n", STATES, 4),
        ("NA\n1\n", ["x"], 1),
        ("x\nNA\n1\n", ["x"], 2),
        ("0,1\n1.0,0.0\n-0.5,2.0\n", STATES, 1),
        ("0;1;2\n1,0;0,5;3\n", ["x", "y", "z"], 1),
        ("# first omega_rad_s, then theta_rad\n0,1\n", STATES, 1),
        ("# omega angle\n0 1\n", STATES, 1),
    ],
)
def test_what_could_be_misread_is_refused(text, states, line):
    with pytest.raises(ttgc.InputError, match=rf"line {line}\b"):
        read(text, states)


@pytest.mark.parametrize(
    "text",
    [
        "# omega[rad/s] theta[rad]\n0 1\n",
        "# omega [rad/s] theta [rad]\n0 1\n",
        "# omega (rad/s), theta (rad)\n0,1\n",
        "#omega;theta\n0,1\n",
        "% omega theta\n0 1\n",
        "// Columns: omega, theta\n0\t1\n",
        "# values of theta and omega\n1 0\n",
        "# omega theta of run 3\n0 1\n",
        "# ω θ\n0 1\n",
        "# t [s] omega [rad/s] theta [rad]\n5 0 1\n",
        "theta [rad],omega [rad/s]\n1,0\n",
        "Omega / rad s-1;Theta in rad\n0;1\n",
        '"omega, рад/с","theta, рад"\n0,1\n',
        "omega,theta\nrad/s,rad\n0,1\n",
        "omega,theta\n[1/s],[-]\n0,1\n",
        "Run,3\ntheta,omega\n1,0\n",
        "2024\nRun,3,seed,4\nomega,theta\n0,1\n",
        "Start,theta\nomega,theta\n0,1\n",
        "omega,theta\n# theta in rad, omega in rad/s\n0,1\n",
        "# theta, omega\nomega,theta\n0,1\n",
        ",0,1\n0,1.0,0.0\n",
        "id,theta,omega\n#N/A,1,0\n",
        "theta,omega\n#3,4\n# 3,4\n#TODO\n######\n#slow, then fast\n1,0\n% done\n",
    ],
)
def test_headers_titles_and_comments(text):
    assert read(text) == [[1, 0]]


@pytest.mark.parametrize("header", ["theta,omega\n", ""])
def test_multiples_of_pi_are_numbers(header):
    assert read(header + "pi/4,π/2\n1,0\n") == [[math.pi / 4, math.pi / 2], [1, 0]]


def test_doubts_that_do_not_stop_the_reading_are_told(pendulum_run):
    for text, warning in (("0,1\n1,0\n", "pandas"), ("theta [deg],omega\n0,1\n1,0\n", "degrees")):
        Path("points.csv").write_text(text)
        ran = cli("control", pendulum_run, "--points", "points.csv")
        assert (ran.status, ran.out.count("\n")) == (0, 3)
        assert warning in ran.err


def test_a_long_file_takes_little_more_memory_than_its_numbers(monkeypatch):
    monkeypatch.setattr("ttgc.reading.points._BLOCK_CELLS", 2000)
    table = np.random.default_rng(0).normal(size=(50_000, 2))
    np.savetxt("long.csv", table[:, ::-1], delimiter=",", header="omega,theta")
    tracemalloc.start()
    try:
        points, (_, peak) = read_points(Path("long.csv"), STATES), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert np.array_equal(points, table)
    assert peak < 4 * table.nbytes
    with open("long.csv", "a") as file:
        file.write("1,1e999\n")
    with pytest.raises(ttgc.InputError, match="line 50002, theta"):
        read_points(Path("long.csv"), STATES)


def test_points_come_through_a_pipe():
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=["omega,theta\n0,1".encode("utf-16")], daemon=True).start()
    assert read_points(Path("pipe"), STATES).tolist() == [[1, 0]]
