"""Take a plant from python-control, and close its loop there with the fitted controller."""

import control
import numpy as np

import ttgc


def update(t, x, u, params):
    return [x[1], x[0] - params["stiffness"] * x[0] ** 3 + u[0]]


plant = control.nlsys(
    update, states=["q", "v"], inputs=["force"], outputs=["q", "v"], params={"stiffness": 0.5}, name="duffing"
)
problem = ttgc.from_control(plant, domain=(-1.5, 1.5), Q=1, R=1)
controller = ttgc.to_control(ttgc.synthesize(problem).controller)
loop = control.interconnect([plant, controller], inputs=0, inplist=[], outlist=["q", "v"])
response = control.input_output_response(loop, np.linspace(0, 15, 100), initial_state=[1.2, 0])
print(f"final state {response.outputs[:, -1]}")
