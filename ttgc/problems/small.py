"""Built-in problems with a few states."""

from typing import Any

import numpy as np

from ttgc.model.problem import Problem


def _two_d(name: str, parameters: dict[str, float]) -> Problem:
    return Problem(
        lambda x, u: [x[1], x[0] ** 3 + u[0]],
        semilinear=lambda x: [[0, 1], [x[0] ** 2, 0]],
        states=2,
        controls=["u"],
        Q=0.5,
        R=0.5,
        domain=(-parameters["box"], parameters["box"]),
        bounds=parameters.get("bound"),
        parameters=parameters,
        name=name,
    )


def two_d(box: float = 1.0) -> Problem:
    """x1'' = x1^3 + u, whose SDRE has a closed form."""
    return _two_d("two-d", {"box": box})


def two_d_bounded(bound: float = 25.0, box: float = 2.0) -> Problem:
    """x1'' = x1^3 + u with |u| <= bound."""
    return _two_d("two-d-bounded", {"bound": bound, "box": box})


def lorenz(
    gamma: float = 0.001, sigma: float = 10.0, rho: float = 2.0, beta: float = 8 / 3, box: float = 1.0
) -> Problem:
    """The Lorenz system, controlled in its second equation with weight gamma."""

    def semilinear(x: Any) -> Any:
        return np.array([[-sigma, sigma, 0], [rho - x[2], -1, 0], [x[1], 0, -beta]], dtype=object)

    return Problem(
        lambda x, u: semilinear(x) @ x + np.array([0, 1, 0]) * u[0],
        semilinear=semilinear,
        states=["x", "y", "z"],
        controls=["u"],
        R=gamma,
        domain=(-box, box),
        parameters={"gamma": gamma, "sigma": sigma, "rho": rho, "beta": beta, "box": box},
        name="lorenz",
    )


def van_der_pol(mu: float = 1.0, box: float = 2.0) -> Problem:
    """The forced Van der Pol oscillator."""
    return Problem(
        lambda x, u: [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0] + u[0]],
        states=2,
        controls=["u"],
        domain=(-box, box),
        parameters={"mu": mu, "box": box},
        name="van-der-pol",
    )


def cart_pole(cart_mass: float = 1.0, pole_mass: float = 0.2, length: float = 0.5, gravity: float = 9.81) -> Problem:
    """A point mass on a pole, balanced upright by a force on its cart."""

    def dynamics(x: Any, u: Any) -> list[Any]:
        _, speed, angle, spin = x
        sin, cos = np.sin(angle), np.cos(angle)
        push = (u[0] + pole_mass * sin * (length * spin**2 - gravity * cos)) / (cart_mass + pole_mass * sin**2)
        return [speed, push, spin, (gravity * sin - push * cos) / length]

    return Problem(
        dynamics,
        states=["position", "speed", "angle", "spin"],
        controls=["force"],
        Q=[1, 1, 10, 1],
        R=0.1,
        domain=[(-1.5, 1.5), (-2, 2), (-0.6, 0.6), (-2, 2)],
        parameters={"cart_mass": cart_mass, "pole_mass": pole_mass, "length": length, "gravity": gravity},
        name="cart-pole",
    )
