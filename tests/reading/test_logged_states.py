"""States as loggers, NumPy and MATLAB save them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import ttgc
from ttgc.reading.points import read_points, read_points_and_parameters

STATES = ["theta", "omega"]
TABLE = np.array([[0.25, -1], [0.2, -0.9], [0, 3]])


def read(text, states=STATES, varying=()):
    Path("points.csv").write_text(text)
    points, columns = read_points_and_parameters(Path("points.csv"), states, varying)
    return points.tolist(), {name: column.tolist() for name, column in columns.items()}


@pytest.mark.parametrize(
    ("header", "states"),
    [
        ("%time,field.header.seq,field.theta,field.omega", STATES),
        ("time,Ball and Beam/gain,plant/theta,plant/omega", STATES),
        ("time,n,plant/theta [rad],plant/omega / rad/s", STATES),
        ("time,reference/theta,theta,plant:omega", STATES),
        ("time,n,plant/T,plant/h", ["T", "h"]),
        ("time,n,log.x[0],log.x[1]", ["x[0]", "x[1]"]),
        ("t,n,T,h", ["T", "h"]),
        ("TIME,N,X,Y", ["x", "y"]),
        ("time [s],index,x,V", ["x", "v"]),
    ],
)
def test_a_clear_name_is_matched(header, states):
    assert read(f"{header}\n0,1,0.25,-1\n", states) == ([[0.25, -1]], {})


@pytest.mark.parametrize(
    ("header", "states", "message"),
    [
        ("t,Temp,h", ["T", "h"], "no column is named 'T'. The columns are 't', 'Temp', 'h'"),
        ("t [s],H,time", ["T", "h"], "no column is named 'T'"),
        ("V,speed,x", ["x", "v"], "no column is named 'v'"),
        ("T,level,flow/h", ["T", "h"], "no column is named 'h'"),
        ("ref/theta,plant/theta,plant/omega", STATES, "more than one column is named 'theta'.*'ref/theta'"),
        ("timestamp,xyz[0],xyz[1]", STATES, r"no column is named 'theta'. The columns are 'timestamp', 'xyz\[0\]'"),
        ("%time,field.a,field.b", STATES, "no column is named 'theta'.*'field.a'"),
    ],
)
def test_an_unclear_name_is_refused_with_those_found(header, states, message):
    with pytest.raises(ttgc.InputError, match=f"line 1: {message}"):
        read(f"{header}\n0,1,2\n", states)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("T,theta,omega", {"T": [5]}),
        ("# Columns: T, theta, omega", {"T": [5]}),
        ("log.T,log.theta,log.omega", {"T": [5]}),
        ("t,theta,omega", {}),
        ("time / s,theta [m],omega", {}),
    ],
)
def test_parameters_are_matched_as_states_are(header, columns):
    assert read(f"{header}\n5,1,2\n", varying=["T", "s", "m"]) == ([[1, 2]], columns)


def test_the_one_array_of_the_right_width_is_read():
    np.save("states.npy", TABLE)
    np.savez("states.npz", t=np.arange(3), x=TABLE)
    savemat("states.mat", {"t": np.arange(3.0)[:, None], "X": TABLE, "note": "a run"})
    for name in ("states.npy", "states.npz", "states.mat"):
        assert read_points(Path(name), STATES).tolist() == TABLE.tolist()


def test_vectors_are_read_by_their_names():
    savemat("states.mat", {"omega": TABLE[:, 1], "theta": TABLE[:, :1], "g": 9.0})
    points, columns = read_points_and_parameters(Path("states.mat"), STATES, ["g", "m"])
    assert points.tolist() == TABLE.tolist()
    assert {name: column.tolist() for name, column in columns.items()} == {"g": [9, 9, 9]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"X": TABLE, "Y": TABLE}, "'X', 'Y' could each be the states"),
        ({"X": TABLE.T}, "Transpose it"),
        ({"X": np.ones((4, 3)), "dt": 0.1}, r"no array has 2 columns; the file holds X of shape \(4, 3\)"),
        ({"X": TABLE * np.nan}, "X must be finite"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM".ljust(400, b"\0"), "-v7"),
        (b"1,2\n", "not an array of numbers in MATLAB's format"),
    ],
)
def test_a_file_without_one_such_array_is_refused(content, message):
    Path("states.mat").write_bytes(content) if isinstance(content, bytes) else savemat("states.mat", content)
    with pytest.raises(ttgc.InputError, match=rf"states\.mat: .*{message}"):
        read_points(Path("states.mat"), STATES)
