import control
import numpy as np
import pytest

import ttgc
from ttgc.control.loop_law import LoopLaw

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


def test_interconnect_may_try_a_parameter_at_which_there_is_no_equilibrium():
    plant = control.nlsys(
        lambda t, x, u, p: p["gain"] * u - 1, None, states=["x"], inputs=["u"], outputs=["x"], params={"gain": 2}
    )
    problem = ttgc.from_control(
        plant, domain=(-1, 1), varying={"gain": (1, 3)}, equilibrium=lambda p: {"u": 1 / p["gain"]}
    )
    source = control.nlsys(None, lambda t, x, u, p: [2.0], inputs=0, outputs=["gain"], dt=0)
    feedback = ttgc.to_control(ttgc.Controller(LoopLaw.lqr(problem)))
    loop = control.interconnect([plant, source, feedback], inputs=0, inplist=[], outlist=["x"])
    assert loop.dynamics(0, [0.25], []) == pytest.approx([-2 * 0.25])


def test_a_plant_without_a_stated_sample_time_gets_such_a_controller():
    plant = control.ss(0.5, 1, 1, 0, dt=True)
    feedback = ttgc.to_control(ttgc.Controller(LoopLaw.lqr(ttgc.from_control(plant, domain=(-1, 1)))))
    assert feedback.dt is True
    assert closed(plant, feedback).dynamics(0, [1], []) == pytest.approx(0.5 - control.dlqr(0.5, 1, 1, 1)[0][0])


def test_the_whole_controller_follows_a_reference_from_one_sensor_against_a_load():
    def cart(t, x, u, p):
        return [x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] + p["load"])]

    names = {"states": ["x", "v"], "inputs": ["u"], "outputs": ["gauge"]}
    plant = control.nlsys(cart, lambda t, x, u, p: [2 * x[0]], params={"load": 0.2, "aim": 0}, dt=0.1, **names)
    problem = ttgc.from_control(
        plant, domain=(-2, 2), parameters={"load": 0}, varying={"aim": (-1, 1)}, preview={"aim": 0.2},
        disturbances={"load": (-0.3, 0.3)}, measurements={"y": lambda x: 2 * x[0]}, noise=0.01,
        equilibrium=lambda p: {"x": p["aim"], "u": -p["load"]},
    )  # fmt: skip
    controller = ttgc.Controller(LoopLaw.lqr(problem))
    feedback = ttgc.to_control(controller)
    assert feedback.input_labels == ["gauge", "aim", "aim_ahead[0]", "aim_ahead[1]"]
    loop = control.interconnect([plant, feedback], inputs=feedback.input_labels[1:], outlist=["gauge"])
    aims = np.where(np.arange(152) < 10, 0, 0.5)
    signals = np.array([aims[k : k + 150] for k in range(3)])
    gauge = control.input_output_response(loop, 0.1 * np.arange(150), signals, 0, params={"load": 0.2}).outputs.ravel()
    x, running, expected = np.zeros(2), controller.start(), []
    for aim, *ahead in signals.T:
        expected.append(2 * x[0])
        x = cart(0, x, running.step([2 * x[0]], [aim], ahead=ahead), {"load": 0.2})
    assert gauge == pytest.approx(expected)
    assert gauge[-1] == pytest.approx(1, abs=0.01)
