"""Built-in problems whose dimension is a parameter."""

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.model.problem import Problem


def _check_count(name: str, value: int, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"parameter {name}: expected a whole number from {least} to {most}, not {value!r}.")


def cucker_smale(agents: int = 2, box: float = 0.5) -> Problem:
    """Cucker-Smale flocking on a line: positions y1..yN, velocities v1..vN, a force on each agent."""
    _check_count("agents", agents, 1, 500)

    def semilinear(x: ca.SX) -> ca.SX:
        y = ca.repmat(x[:agents], 1, agents)
        pull = ca.triu((1 / agents) / (1 + (y - y.T) ** 2), False)
        pull = pull + pull.T
        zero = ca.SX(agents, agents)
        return ca.blockcat(zero, ca.SX.eye(agents), zero, pull - ca.diag(ca.sum2(pull)))

    x, u = ca.SX.sym("x", 2 * agents), ca.SX.sym("u", agents)
    A = semilinear(x)
    return Problem(
        ca.Function("f", [x, u], [A @ x + ca.vertcat(ca.SX(agents, 1), u)]),
        semilinear=ca.Function("A", [x], [A]),
        states=[f"{kind}{i + 1}" for kind in "yv" for i in range(agents)],
        controls=agents,
        Q=1 / agents,
        R=1 / agents,
        domain=(-box, box),
        parameters={"agents": agents, "box": box},
        name="cucker-smale",
    )


def allen_cahn(points: int = 30, diffusion: float = 0.01, box: float = 1.0) -> Problem:
    """The Allen-Cahn equation on a grid with insulated ends, controlled at every grid point."""
    _check_count("points", points, 2, 1000)
    h = 1 / (points - 1)
    second = np.eye(points, k=1) + np.eye(points, k=-1)
    second -= np.diag(second.sum(axis=1))
    x, u = ca.SX.sym("x", points), ca.SX.sym("u", points)
    A = ca.sparsify(ca.DM(diffusion / h**2 * second)) + ca.diag(1 - x**2)
    return Problem(
        A @ x + u,
        semilinear=A,
        states=x,
        controls=u,
        Q=h,
        R=h,
        domain=(-box, box),
        parameters={"points": points, "diffusion": diffusion, "box": box},
        name="allen-cahn",
    )
