"""The optimal control problem."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from ttgc.arrays import Array, as_numbers, frozen
from ttgc.errors import InputError, located, unknown
from ttgc.model import fields
from ttgc.model.lqr import solve_riccati
from ttgc.model.saturation import Saturation
from ttgc.model.soundness import check_soundness
from ttgc.model.tape import Tape
from ttgc.model.tracing import trace

_ARRAYS = ("Q", "R", "lower", "upper", "bounds", "equilibrium", "holding")


class Problem:
    """Minimise the integral of z'Qz + v'Rv subject to dx/dt = f(x) + B(x) u.

    z and v are the state and the control minus their values at the equilibrium.

    Args:
        dynamics: a function (x, u) -> dx/dt written with NumPy or CasADi maths, a `casadi.Function`, or a CasADi
            expression. A function with a third argument receives `parameters`.
        states, controls: names or counts; the symbols, if `dynamics` is an expression.
        Q, R: each a number, a diagonal or a matrix.
        domain: (lower, upper) for all states, one such pair per state, or a dict by name.
        bounds: b for |u| <= b; one number, one per control, or a dict by name.
        equilibrium: a dict by name of the states and controls that are not zero at rest.
        semilinear: x -> A(x) with f = A(x) z, in the same form as `dynamics`. Derived if not given.
        fit: defaults for the options of `synthesize`.
    """

    def __init__(
        self,
        dynamics: Any,
        *,
        states: Any,
        controls: Any,
        domain: Any,
        Q: Any = 1.0,
        R: Any = 1.0,
        bounds: Any = None,
        equilibrium: Mapping[str, float] | None = None,
        semilinear: Any = None,
        parameters: Mapping[str, Any] | None = None,
        fit: Mapping[str, Any] | None = None,
        name: str = "problem",
    ) -> None:
        self.name, self.parameters, self.fit = name, dict(parameters or {}), dict(fit or {})
        self.states = fields.names_of(states, "states", "x")
        self.controls = fields.names_of(controls, "controls", "u")
        fields.check_distinct([*self.states, *self.controls, *self.parameters])
        d, m = len(self.states), len(self.controls)
        self.Q = frozen(fields.weight_matrix(Q, d, "Q", definite=False))
        self.R = frozen(fields.weight_matrix(R, m, "R", definite=True))
        self.lower, self.upper = map(frozen, fields.box_of(domain, self.states))
        if not isinstance(equilibrium, Mapping | None):
            raise InputError("[equilibrium]: expected a dict from names of states and controls to their values.")
        at_rest = fields.by_name(equilibrium or {}, self.states + self.controls, "[equilibrium]", 0.0)
        rest = frozen(as_numbers(at_rest, "[equilibrium]:"))
        if rest.ndim != 1:
            raise InputError("[equilibrium]: expected one number per name.")
        self.equilibrium, self.holding = rest[:d], rest[d:]
        self.bounds = frozen(fields.bounds_of(bounds, self.controls, self.holding, self.R))

        x, u = ca.SX.sym("x", d), ca.SX.sym("u", m)
        with located("[dynamics]"):
            rates = ca.vec(trace(self._as_function(dynamics, [states, controls]), x, u))
            if rates.numel() != d:
                raise InputError(f"expected {d} equations, one per state, not {rates.numel()}.")
            self.dynamics_tape = Tape.record(ca.vertcat(x, u), rates)
        B = ca.jacobian(rates, u)
        if ca.depends_on(B, u):
            state = next(state for i, state in enumerate(self.states) if ca.depends_on(B[i, :], u))
            raise InputError(f"[dynamics] {state}: the equation is not affine in the controls; write it as f + B u.")
        self.input_tape = Tape.record(x, B)
        self.semilinear_tape = None
        if semilinear is not None:
            with located("[semilinear] A"):
                A = trace(self._as_function(semilinear, [states]), x)
                if A.shape != (d, d):
                    raise InputError(f"expected a {d} x {d} matrix, not {A.shape[0]} x {A.shape[1]}.")
                self.semilinear_tape = Tape.record(x, A)
        check_soundness(self)
        self._rebuild: Callable[..., Problem] | None = partial(
            Problem, dynamics, states=states, controls=controls, domain=domain, Q=Q, R=R, bounds=bounds,
            equilibrium=equilibrium, semilinear=semilinear, fit=fit, name=name,
        ) if self._takes_parameters(dynamics, 2) else None  # fmt: skip

    @staticmethod
    def _takes_parameters(given: Any, count: int) -> bool:
        return (
            callable(given) and not isinstance(given, ca.Function) and len(inspect.signature(given).parameters) > count
        )

    def _as_function(self, given: Any, symbols: Sequence[Any]) -> Callable[..., Any]:
        if isinstance(given, ca.SX | ca.MX):
            try:
                return ca.Function("f", list(symbols), [given])  # type: ignore[no-any-return]
            except (RuntimeError, NotImplementedError):
                raise InputError("`states` and `controls` must be the expression's only CasADi symbols.") from None
        if not callable(given):
            raise InputError(f"expected a function or a CasADi expression, not {type(given).__name__}.")
        if self.parameters and self._takes_parameters(given, len(symbols)):
            return lambda *vectors: given(*vectors, self.parameters)
        return given  # type: ignore[no-any-return]

    def with_parameters(self, changes: Mapping[str, Any]) -> Problem:
        """The same problem with other values of the parameters that its dynamics receive."""
        for name in changes:
            if name not in self.parameters or self._rebuild is None:
                raise unknown("parameter", name, self.parameters if self._rebuild else ())
        return self._rebuild(parameters=self.parameters | dict(changes)) if changes and self._rebuild else self

    @property
    def dimension(self) -> int:
        return len(self.states)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    @cached_property
    def saturation(self) -> Saturation:
        return Saturation(self.bounds, self.holding, self.R)

    def rates(self, states: Array, controls: Array) -> Array:
        """dx/dt, of shape (N, d), for states (N, d) and controls (N, m) or (m,)."""
        controls = np.broadcast_to(controls, (len(states), len(self.controls)))
        return self.dynamics_tape(np.hstack([states, controls]))[:, :, 0]

    def running_cost(self, states: Array, controls: Array) -> Array:
        z = states - self.equilibrium
        return np.asarray(((z @ self.Q) * z).sum(axis=-1) + self.saturation.cost(controls))

    def steer(self, states: Array, gradients: Array) -> Array:
        """The unsaturated controls -1/2 R^-1 B(x)' grad V, of shape (N, m)."""
        if self.input_tape.is_constant:
            pushed = gradients @ self.input_tape(states[:1])[0]
        else:
            pushed = np.einsum("ni,nij->nj", gradients, self.input_tape(states))
        return np.asarray(-0.5 * np.linalg.solve(self.R, pushed.T).T)

    @cached_property
    def steering_tape(self) -> Tape:
        """x -> -1/2 R^-1 B(x)'."""
        x = ca.SX.sym("x", self.dimension)
        return Tape.record(x, ca.sparsify(ca.DM(-0.5 * np.linalg.inv(self.R))) @ self.input_tape.expression(x).T)

    @cached_property
    def _symbolic(self) -> tuple[Any, Any, Any]:
        """From the tape, as on a worker, so that samples round alike wherever they are solved."""
        x, u = ca.SX.sym("x", self.dimension), ca.SX.sym("u", len(self.controls))
        return x, u, self.dynamics_tape.expression(ca.vertcat(x, u))

    def affine_form(self) -> tuple[Any, Any, Any]:
        """CasADi symbols x, the drift under the holding control (exactly zero at the equilibrium), and B(x)."""
        x, u, rates = self._symbolic
        residual = self.rates(self.equilibrium[None], self.holding)[0]
        return x, ca.substitute(rates, u, ca.SX(self.holding)) - residual, self.input_tape.expression(x)

    @cached_property
    def linearisation(self) -> tuple[Array, Array]:
        """A and B at the equilibrium."""
        return self.jacobians(self.equilibrium[None])[0], self.input_tape(self.equilibrium[None])[0]

    def jacobians(self, states: Array) -> Array:
        """The drift's Jacobians (N, d, d)."""
        return np.array([self._jacobian(state, self.holding).full() for state in states])

    @cached_property
    def _jacobian(self) -> Any:
        x, u, rates = self._symbolic
        return ca.Function("jacobian", [x, u], [ca.jacobian(rates, x)])

    @cached_property
    def control_factor(self) -> Array:
        """F with F F' = R^-1."""
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.R)).T, order="C")

    @cached_property
    def lqr(self) -> Array:
        """P of the linearised problem, whose value function is z'Pz."""
        (A, B), h = self.linearisation, (self.upper - self.lower) / 2
        scaled = solve_riccati(A * h / h[:, None], B @ self.control_factor / h[:, None], self.Q * np.outer(h, h))
        return frozen(scaled / np.outer(h, h))

    @cached_property
    def scales(self) -> Array:
        """A power of two per state, such that a step of that size costs about 1. The solvers work in these units."""
        h = (self.upper - self.lower) / 2
        costs = np.diag(self.lqr) * h**2
        costs = np.where(costs > 1e-16 * costs.max(), costs, costs.max() or 1.0)
        return np.asarray(2.0 ** np.round(np.log2(h / np.sqrt(costs))))

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of the linearised closed loop under LQR."""
        A, B = self.linearisation
        return np.linalg.eigvals(A - B @ np.linalg.solve(self.R, B.T @ self.lqr))

    @property
    def time_constant(self) -> float:
        """The slowest time constant under LQR."""
        return float(-1 / self.poles.real.max())

    @cached_property
    def digest(self) -> str:
        """A hash of the equations, cost, bounds and equilibrium. Names and the box are not part of it."""
        numbers = (self.Q, self.R, self.bounds, self.equilibrium, self.holding)
        data = b"".join((array + 0.0).astype("<f8").tobytes() for array in numbers)
        return hashlib.sha256(self.dynamics_tape.digest().encode() + data).hexdigest()

    def to_record(self) -> dict[str, Any]:
        """Arrays and JSON values, enough to rebuild the problem without its source."""
        return {
            "name": self.name,
            "states": list(self.states),
            "controls": list(self.controls),
            "parameters": {name: _plain(value) for name, value in self.parameters.items()},
            **{key: getattr(self, key) for key in (*_ARRAYS, "lqr")},
            "dynamics": self.dynamics_tape.to_record(),
            "input": self.input_tape.to_record(),
            "semilinear": self.semilinear_tape and self.semilinear_tape.to_record(),
        }

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> Problem:
        problem = Problem.__new__(Problem)
        problem.name, problem.parameters = record["name"], record["parameters"]
        problem.fit, problem._rebuild = dict(record.get("fit", {})), None
        problem.states, problem.controls = tuple(record["states"]), tuple(record["controls"])
        for key in (*_ARRAYS, "lqr"):
            setattr(problem, key, frozen(np.array(record[key], dtype=float)))
        d = problem.dimension
        problem.dynamics_tape = Tape.from_record(record["dynamics"], d + len(problem.controls))
        problem.input_tape = Tape.from_record(record["input"], d)
        problem.semilinear_tape = record["semilinear"] and Tape.from_record(record["semilinear"], d)
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem.from_record, (self.to_record() | {"fit": self.fit},)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.dimension} states, {len(self.controls)} controls>"


def _plain(value: Any) -> Any:
    """A parameter's value as JSON. It only describes the problem: the tapes already hold it."""
    if isinstance(value, np.generic):
        value = value.item()
    return (
        value
        if isinstance(value, int | str | None) or (isinstance(value, float) and np.isfinite(value))
        else str(value)
    )
