"""A magnet holds a steel ball at a set gap. B depends on the state, and the equilibrium needs a holding control."""

import ttgc


def problem(gap=0.02, mass=0.05, pull=3e-4):
    """The control is the square of the coil's current, in which the force is linear."""

    def dynamics(x, u):
        distance, speed = x
        return [speed, 9.81 - pull * u[0] / (mass * distance**2)]

    return ttgc.Problem(
        dynamics,
        states=["distance", "speed"],
        controls=["current_squared"],
        equilibrium={"distance": gap, "current_squared": 9.81 * mass * gap**2 / pull},
        domain={"distance": (0.6 * gap, 1.6 * gap), "speed": (-0.3, 0.3)},
        Q=[1e4, 1],
        R=1,
        parameters={"gap": gap, "mass": mass, "pull": pull},
        name="levitation",
    )


if __name__ == "__main__":
    ball = problem()
    run = ttgc.simulate(ball, ttgc.synthesize(ball).controller, [0.03, 0], t_final=1)
    print(f"cost {run.cost:.6g}, final distance {run.states[-1, 0]:.6g}")
