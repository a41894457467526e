import control
import numpy as np
import pytest

import ttgc

A, B = np.array([[0, 1], [2, 0.0]]), np.array([[0], [1.0]])


def spring(t, x, u, p):
    return [x[1], u[0] - p.get("k", 3) * x[0]]


@pytest.fixture(scope="module")
def controller():
    return ttgc.synthesize(ttgc.from_control(control.ss(A, B, np.eye(2), 0), domain=(-1, 1))).controller


def closed(plant, feedback):
    return control.interconnect([plant, feedback], inputs=0, inplist=[], outlist=plant.output_labels)


def test_interconnect_closes_the_loop_with_a_state_space(controller):
    loop = closed(control.ss(A, B, np.eye(2), 0), ttgc.to_control(controller))
    expected = (A - B @ control.lqr(A, B, np.eye(2), 1)[0]) @ [0.3, 0.4]
    assert loop.dynamics(0, [0.3, 0.4], []) == pytest.approx(expected)


def test_the_inputs_follow_the_outputs_of_a_given_plant(controller, caplog):
    plant = control.ss(A, B, [[0, 1], [1, 1], [1, 0]], 0, inputs=["force"], outputs=["v", "sum", "q"])
    feedback = ttgc.to_control(controller, plant=plant)
    assert (feedback.input_labels, feedback.output_labels) == (["q", "v"], ["force"])
    assert ttgc.to_control(controller, plant=control.ss(A, B, [[1, 0]], 0)).input_labels == ["y[0]", "x[1]"]
    assert "No output of the plant equals x[1]" in caplog.text


def test_a_parameter_that_nothing_reads_is_refused():
    plant = control.nlsys(spring, None, states=2, inputs=1)
    with pytest.raises(ttgc.InputError, match=r"unknown parameter 'K'\. Did you mean 'k'\?"):
        ttgc.from_control(plant, domain=(-1, 1), parameters={"K": 5})
    problem = ttgc.from_control(plant, domain=(-1, 1), parameters={"k": 5, "r": 2}, R=lambda p: p["r"])
    assert problem.dynamics(np.array([[1.0, 0]]), np.zeros(1)).tolist() == [[0, -5]]
    assert problem.with_parameters({"r": 7}).R.item() == 7
