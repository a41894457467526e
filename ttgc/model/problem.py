"""The optimal control problem."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, Generic, Never, TypeVar, cast

import casadi as ca
import numpy as np
import scipy.linalg

from ttgc.errors import located, unknown
from ttgc.model.affine import AffineForm
from ttgc.model.building import Parts, build, hull_of, parts_at
from ttgc.model.cost import extra_about, wrapped
from ttgc.model.family import Rest, with_values
from ttgc.model.feasibility import check_room
from ttgc.model.fields import unknown_key
from ttgc.model.limits import Limits, Numbers, limit_keys, no_limits
from ttgc.model.loop import check_same_map, loop_of, split_delay
from ttgc.model.moving_equilibrium import values_between
from ttgc.model.records import as_json, parts_from, record_of
from ttgc.model.regulator import Regulator
from ttgc.model.resting import moving_limits
from ttgc.model.sensors import Sensors
from ttgc.model.soundness import check_soundness
from ttgc.model.statement import takes_parameters
from ttgc.runtime.arrays import Array, frozen
from ttgc.symbolic.tape import Tape
from ttgc.work.sampling import describe_point

T = TypeVar("T")
_CHECKED_VALUES = 8  # of the varying parameters, at which the whole problem is checked


class _Alias(Generic[T]):
    """A member that is kept under another name, or in a part of its owner."""

    def __init__(self, *paths: str) -> None:
        self._get: Callable[[Any], Any] = attrgetter(*paths)

    def __get__(self, instance: object, owner: type) -> T:
        return cast(T, self if instance is None else self._get(instance))


class Problem:
    """Minimise the integral of z'Qz + v'Rv + extra(x, u) subject to dx/dt = f(x, u).

    z and v are the state and the control minus their values at the equilibrium.

    Args:
        dynamics: a function (x, u) -> dx/dt written with NumPy or CasADi maths, a `casadi.Function`, or a CasADi
            expression. A function with a third argument receives `parameters`.
        states, controls: names or counts; the symbols, if `dynamics` is an expression.
        Q, R: each a number, a diagonal or a matrix.
        extra: a further running cost, in the same form as `dynamics`. It and its gradient vanish at the equilibrium.
        domain: (lower, upper) for all states, one such pair per state, or a dict by name.
        bounds: b for |u| <= b, or (lower, upper); one number, one entry per control, or a dict by name.
            A dict may name states too.
        constraints: a dict by name of functions in the same form as `dynamics`, which must be at most zero.
        margin: the share of each state constraint's room that the optimum keeps free; 0.02 by default.
        sample_time: the state is measured this often, and the control is held in between.
        delay: from a measurement until its control acts. It may span many samples.
        rates: r for |u - last| <= r sample_time; one number, one per control, or a dict by name.
            (down, up) may stand for r. A dict may name varying parameters and disturbances too.
        change: like R, for the cost (u - last)' change (u - last) at each sample. R may then be zero.
        discrete: `dynamics` gives the next state, and the cost is a sum over the samples.
        equilibrium: a dict by name of the states and controls that are not zero at rest, or are "free".
        mass: x -> M(x) with M(x) dx/dt = f(x, u), or a dict with the `states` that it is for and that `matrix`.
        angles: the names of the states that are the same every 2 pi.
        varying: a dict from parameters that the controller takes at run time to their (lower, upper).
            Weights, bounds, rates, margin and equilibrium may be functions of the `parameters`, to vary too.
        preview: a dict from varying parameters to how long ahead they are known. `extra` may then read
            parameters["rate(name)"]: the change until the next sample, over the sample time.
        disturbances: a dict from parameters that vary, and are never told, to their (lower, upper).
        measurements: a dict by name of functions of (x) or (x, parameters), or a list of states. All states by default.
        noise: standard deviations; one number, one per measurement, or a dict by name.
        semilinear: x -> A(x) with f = A(x) z, in the same form as `dynamics`. Derived if not given.
        fit: defaults for the options of `synthesize`.
    """

    outputs: list[str | None] | None = None  # the outputs of a python-control plant that equal the measurements
    is_untimed = False  # a map whose sample time was not stated, and counts as 1
    _stored_lqr: Array | None = None

    def __init__(
        self,
        dynamics: Any,
        *,
        states: Any,
        controls: Any,
        domain: Any,
        Q: Any = 1.0,
        R: Any = 1.0,
        extra: Any = None,
        bounds: Any = None,
        equilibrium: Any = None,
        mass: Any = None,
        angles: Sequence[str] = (),
        varying: Mapping[str, Any] | None = None,
        semilinear: Any = None,
        parameters: Mapping[str, Any] | None = None,
        fit: Mapping[str, Any] | None = None,
        name: str = "problem",
        sample_time: float | None = None,
        delay: float | None = None,
        discrete: bool = False,
        change: Any = None,
        rates: Any = None,
        constraints: Mapping[str, Any] | None = None,
        margin: Any = None,
        preview: Any = None,
        disturbances: Mapping[str, Any] | None = None,
        measurements: Any = None,
        noise: Any = None,
        **others: Never,
    ) -> None:
        for key in others:
            raise unknown_key("keyword", key, inspect.getfullargspec(Problem.__init__).kwonlyargs)
        self.is_untimed = discrete is True and sample_time is None
        self.name, self.parameters, self.fit = name, dict(parameters or {}), dict(fit or {})
        written = {
            "states": states, "controls": controls, "domain": domain, "Q": Q, "R": R, "extra": extra, "bounds": bounds,
            "equilibrium": equilibrium, "mass": mass, "angles": angles, "varying": varying, "semilinear": semilinear,
            "sample_time": sample_time, "delay": delay, "discrete": discrete, "change": change, "rates": rates,
            "constraints": constraints, "margin": margin, "preview": preview, "disturbances": disturbances,
            "measurements": measurements, "noise": noise,
        }  # fmt: skip
        self._adopt(build(dynamics, self.parameters, **written))
        self._check()
        if family := self.family:
            for p in values_between(family.lower, family.upper, _CHECKED_VALUES, 17):
                with located(f"{self.signals.tables} at {describe_point(p, family.names)}", ", "):
                    self.at(p)._check()
        counts = [(dynamics, 2), (extra, 2), (mass, 1), *((each, 2) for each in (constraints or {}).values())]
        counts += [(each, 0) for each in (Q, R, bounds, equilibrium, change, rates, margin, preview, noise)]
        counts += [(each, 1) for each in measurements.values()] if isinstance(measurements, Mapping) else []
        follows = not isinstance(dynamics, ca.Function) and any(takes_parameters(*each) for each in counts)
        self._rebuild: Callable[..., Problem] | None = (
            partial(Problem, dynamics, **written, fit=fit, name=name) if follows else None
        )

    def _check(self) -> None:
        parts = self._parts
        if self.constraints:
            lower, upper = hull_of(self.lower, self.upper, self.equilibrium)
            parts = replace(parts, lower=lower, upper=upper)
        if parts.extra and self.moved_by(self.defaults):  # the cost is taken about the target
            w, rest = ca.SX.sym("w", self.dimension + len(self.controls)), np.r_[self.equilibrium, self.holding]
            parts = replace(parts, extra=Tape.record(w, self._extra_in_offsets.expression(w - rest)))
        check_soundness(parts, self.regulator, self.running_cost)
        if self.constraints and self.constraints.keys:
            rest = np.r_[self.equilibrium, self.holding]
            box = np.hstack([[self.lower, self.upper], self.control_box])
            check_room(self.constraints, self.states + self.controls, rest, box, self.control_bounds)

    def _adopt(self, parts: Parts) -> None:
        self._parts = parts
        self.states, self.controls, self.angles = parts.states, parts.controls, parts.angles
        self.Q, self.R, self.lower, self.upper = map(frozen, (parts.Q, parts.R, parts.lower, parts.upper))
        self.equilibrium, self.holding = frozen(parts.equilibrium), frozen(parts.holding)
        self.control_bounds = frozen(parts.control_bounds)
        self.dynamics_tape, self.input_tape, self.semilinear_tape = parts.dynamics, parts.input, parts.semilinear
        self.extra_tape, self.not_affine, self.family = parts.extra, parts.not_affine, parts.family
        self.signals, self.constraints, self.affine = parts.signals, parts.constraints, AffineForm(parts)
        self.moved_tape = parts.moved
        # The policy and the paths see `loop`, once a predictor has passed the dead samples.
        self.whole_loop, (self.loop, self.dead_samples) = parts.loop, split_delay(parts.loop)

    def _with_parts(self, parts: Parts) -> Problem:
        problem = Problem.__new__(Problem)
        problem.name, problem.fit, problem.parameters, problem._rebuild = self.name, self.fit, self.parameters, None
        problem.outputs, problem.is_untimed = self.outputs, self.is_untimed
        problem._adopt(parts)
        return problem

    def at(self, p: Array) -> Problem:
        """The problem with its varying parameters fixed at p. It is not checked."""
        if self.family is None:
            return self
        parts = parts_at(self.family, p, self.states, self.controls, self.angles, self.lower, self.upper)
        constraints = self.constraints and self.constraints.fixed(self.dimension + len(self.controls), p)
        sensors = self._parts.sensors
        sensors = sensors and replace(sensors, tape=with_values(sensors.tape, self.dimension, p))
        moved = self.moved_tape and with_values(self.moved_tape, 0, p)
        parts = replace(parts, loop=self.whole_loop, constraints=constraints, sensors=sensors, moved=moved)
        problem = self._with_parts(parts)
        problem.parameters = self.parameters | dict(zip(self.varying, p.tolist()))
        return problem

    def with_timing(self, sample_time: float | None, delay: float | None) -> Problem:
        """The same problem in another loop. None keeps its own value."""
        if sample_time is None and delay is None:
            return self
        if sample_time is not None and not self.is_untimed:
            check_same_map(self.loop, sample_time)
        given = (self.sample_time if sample_time is None else sample_time, self.delay if delay is None else delay)
        loop = loop_of(*given, self.loop.discrete)
        constraints = self.constraints or (no_limits(self.dimension, len(self.controls)) if loop.sample_time else None)
        signals = replace(self.signals, sample_time=loop.sample_time)
        problem = self._with_parts(replace(self._parts, loop=loop, constraints=constraints, signals=signals))
        problem.is_untimed = self.is_untimed and sample_time is None
        problem._check()
        return problem

    def with_noise(self, noise: Mapping[str, Any]) -> Problem:
        """The same problem with other noise on the measurements that are named."""
        if not noise:
            return self
        return self._with_parts(replace(self._parts, sensors=self.sensors.with_noise(noise, self.loop)))

    def with_parameters(self, changes: Mapping[str, Any]) -> Problem:
        """The same problem with other values of the parameters that its dynamics receive."""
        own = {name: value for name, value in self.parameters.items() if name not in self._labels}
        for name in changes:
            if name not in own or self._rebuild is None:
                raise unknown("parameter", name, own if self._rebuild else ())
        if not (changes and self._rebuild):
            return self
        return self._rebuild(parameters=own | dict(changes)).labelled(self.parameters)

    _labels: frozenset[str] = frozenset()

    def labelled(self, arguments: Mapping[str, Any]) -> Problem:
        """The same problem, with the arguments of the function that made it among its parameters. They only name it."""
        labels = {name: value for name, value in arguments.items() if name not in self.parameters}
        problem = Problem.__new__(Problem)
        vars(problem).update(vars(self))
        problem.parameters, problem._labels = self.parameters | labels, self._labels.union(labels)
        return problem

    @property
    def dimension(self) -> int:
        return len(self.states)

    @property
    def sample_time(self) -> float | None:
        return self.loop.sample_time or None

    @property
    def delay(self) -> float:
        return self.whole_loop.delay

    @cached_property
    def sensors(self) -> Sensors:
        return self._parts.sensors or Sensors.exact(self.states, self.is_angle)

    @property
    def needs_estimator(self) -> bool:
        return bool(self.signals.disturbances or self.sensors.is_stated or self.sensors.noise.any())

    def checked_window(self, ahead: Any) -> Array:
        return self.signals.checked_window(ahead)

    @cached_property
    def numbers(self) -> Numbers:
        """At the default parameters."""
        return self.numbers_at(self.defaults)

    def numbers_at(self, p: Array) -> Numbers:
        sizes = self.dimension, len(self.controls)
        return (self.constraints or no_limits(*sizes)).numbers_at(p, *sizes)

    @cached_property
    def needs_last(self) -> bool:
        """Whether the optimal control depends on the last one."""
        if not self.sample_time:
            return False
        numbers = self.numbers_at(
            values_between(self.family.lower, self.family.upper, 4, 17) if self.family else self.defaults
        )
        return bool(self.loop.delay or numbers.change.any() or np.isfinite(numbers.rate_limits).any())

    @property
    def order(self) -> int:
        """The size of the loop's state: x, and the last control if that is needed. A start is a row [that | p]."""
        return self.dimension + len(self.controls) * self.needs_last

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints and self.constraints.keys)

    @property
    def has_margin(self) -> bool:
        """Whether a constraint reads a state."""
        return bool(self.constraints and len(self.constraints.keys) > self.constraints.hard)

    @cached_property
    def room_tape(self) -> Tape:
        """p -> (c, 1): how far each constraint's value lies below its limit at the equilibrium.

        A limit that a set-point can reach has a fixed room instead.
        """
        assert self.constraints
        p, size = ca.SX.sym("p", len(self.varying)), self.dimension + len(self.controls)
        rest = self.family.rest.expression(p)[:size] if self.family else ca.SX(np.r_[self.equilibrium, self.holding])
        rooms = ca.densify(-self.constraints.tape.expression(ca.vertcat(rest, p)))
        for row in np.flatnonzero(self.constraints.rooms).tolist():
            rooms[row] = self.constraints.rooms[row]
        return Tape.record(p, rooms)

    @property
    def limit_keys(self) -> tuple[str, ...]:
        return limit_keys(self.constraints, self.controls)

    def moved_by(self, p: Array) -> str | None:
        """The limit that keeps the target from the set-point, for values (q,) of the varying parameters."""
        number = int(self.moved_tape(p[None]).item()) if self.moved_tape else 0
        return self.limit_keys[number - 1] if number else None

    @cached_property
    def moving_limits(self) -> list[str]:
        """Those that do so anywhere in the ranges."""
        ranges = [self.defaults, self.family.lower, self.family.upper] if self.family else np.empty((3, 0))
        return moving_limits(self.moved_tape, np.array(ranges), self.limit_keys)

    @cached_property
    def excess_tape(self) -> Tape:
        """[x | u | p] -> (c, 1): each constraint's value over its room, which is 0 at the limit."""
        assert self.constraints
        w, p = ca.SX.sym("w", self.dimension + len(self.controls)), ca.SX.sym("p", len(self.varying))
        point = ca.vertcat(w, p)
        return Tape.record(point, self.constraints.tape.expression(point) / self.room_tape.expression(p))

    def excesses(self, states: Array, controls: Array, p: Array) -> Array:
        """(N, c), from `excess_tape`."""
        if not self.is_constrained:
            return np.empty((len(states), 0))
        return self.excess_tape(np.hstack([states, controls, p]))[:, :, 0]

    @cached_property
    def unknowns_box(self) -> Array:
        """(2, n): the ranges of what an estimator must find, which are the states and then the disturbances."""
        ranges = np.array([self.family.lower, self.family.upper]) if self.family else np.empty((2, 0))
        return np.hstack([[self.lower, self.upper], ranges[:, len(self.signals.told) :]])

    @cached_property
    def control_box(self) -> Array:
        """(2, m): the bounds, and where there is none, as far as LQR goes in the domain."""
        reach = np.abs(self.gain[:, : self.dimension]) @ (self.upper - self.lower) / 2
        free = self.holding + np.outer([-1, 1], np.where(reach > 0, reach, 1.0))
        return np.where(np.isfinite(self.control_bounds.T), self.control_bounds.T, free)

    @property
    def varying(self) -> tuple[str, ...]:
        """The names of p: the parameters that are told, and then the disturbances."""
        return self.family.names if self.family else ()

    @property
    def defaults(self) -> Array:
        """Of the varying parameters."""
        return self.family.defaults if self.family else np.empty(0)

    def rest_at(self, p: Array) -> Rest:
        """For values (N, q) of the varying parameters."""
        if self.family is None:
            rows = self.equilibrium, self.holding, *self.control_bounds.T
            return Rest(*(np.broadcast_to(row, (len(p), len(row))) for row in rows))
        return Rest.of(self.family.rest(p)[:, :, 0], self.dimension, len(self.controls))

    @cached_property
    def is_angle(self) -> np.ndarray:
        return np.isin(self.states, self.angles)

    def offsets(self, states: Array, equilibrium: Array | None = None) -> Array:
        """z, with each angle's between -pi and pi."""
        return wrapped(states - (self.equilibrium if equilibrium is None else equilibrium), self.is_angle)

    def starts_at(self, states: Array, p: Array) -> Array:
        """Rows [x | last | p] for states (N, d) and parameters (N, q). The last control is the equilibrium input."""
        if not self.needs_last:
            return np.hstack([states, p])
        return np.hstack([states, self.rest_at(p).holding, p])

    def parameters_of(self, starts: Array) -> Array:
        """The present p of each start, which may go on with the p of later samples."""
        return starts[..., self.order : self.order + len(self.varying)]

    def loop_offsets(self, loop_states: Array, rest: Rest) -> Array:
        """The same for rows (N, order)."""
        states, last = np.hsplit(loop_states, [self.dimension])
        return np.hstack([self.offsets(states, rest.equilibrium), last - rest.holding[:, : last.shape[1]]])

    @cached_property
    def bounds(self) -> Array:
        """The largest |u| of each control."""
        return frozen(np.abs(self.control_bounds).max(axis=1))

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.control_bounds).any())

    def dynamics(self, states: Array, controls: Array) -> Array:
        """dx/dt, of shape (N, d), for states (N, d) and controls (N, m) or (m,)."""
        controls = np.broadcast_to(controls, (len(states), len(self.controls)))
        return self.dynamics_tape(np.hstack([states, controls]))[:, :, 0]

    def running_cost(self, states: Array, controls: Array) -> Array:
        """The stated cost, for states (..., d) and controls (..., m)."""
        z, v = self.offsets(states), controls - self.holding
        cost = np.asarray(((z @ self.Q) * z).sum(axis=-1) + ((v @ self.R) * v).sum(axis=-1))
        if self.extra_tape:
            cost = cost + self._extra_in_offsets(np.hstack([z, v]).reshape(cost.size, -1)).reshape(cost.shape)
        return cost

    @cached_property
    def _extra_in_offsets(self) -> Tape:
        assert self.extra_tape
        w, offsets = (ca.SX.sym(name, self.dimension + len(self.controls)) for name in "wy")
        return Tape.record(
            offsets, extra_about(self.extra_tape.expression(w), w, np.r_[self.equilibrium, self.holding], offsets)
        )

    def jacobians(self, states: Array) -> Array:
        """The drift's Jacobians (N, d, d)."""
        return np.array([self._derivatives(state, self.holding, self.defaults)[0].full() for state in states])

    @cached_property
    def _derivatives(self) -> Any:
        """(x, u, p) -> A, B and the Hessian of `extra`."""
        x, u, p = map(ca.SX.sym, "xup", (self.dimension, len(self.controls), len(self.varying)))
        tapes, point = self.family or self._parts, ca.vertcat(x, u, p)
        f, extra = tapes.dynamics.expression(point), tapes.extra.expression(point) if tapes.extra else ca.SX(1, 1)
        derivatives = [ca.jacobian(f, x), ca.jacobian(f, u), ca.hessian(extra, ca.vertcat(x, u))[0]]
        return ca.Function("derivatives", [x, u, p], derivatives)

    def regulator_at(self, p: Array) -> Regulator:
        """The linearised problem and its LQR, for values (q,) of the varying parameters."""
        if self.family is None:
            return self.regulator
        rest = self.rest_at(p[None])
        return self._linearised(rest.equilibrium[0], rest.holding[0], p, self.family.weights(p[None])[0])

    @cached_property
    def regulator(self) -> Regulator:
        """At the default parameters."""
        weights = scipy.linalg.block_diag(self.Q, self.R)
        return self._linearised(self.equilibrium, self.holding, self.defaults, weights, self._stored_lqr)

    def _linearised(self, x: Array, u: Array, p: Array, weights: Array, stored: Array | None = None) -> Regulator:
        A, B, curvature = (matrix.full() for matrix in self._derivatives(x, u, p))
        change, half_widths = self.numbers_at(p).change, (self.upper - self.lower) / 2
        return Regulator(A, B, weights + curvature / 2, change, self.loop, half_widths, self.order, stored)

    @property
    def lqr(self) -> Array:
        """LQR's P."""
        return self.regulator.P if self._stored_lqr is None else self._stored_lqr

    @cached_property
    def scales(self) -> Array:
        """A power of two per state, such that a step of that size costs about 1. The solvers work in these units."""
        h = (self.upper - self.lower) / 2
        costs = np.diag(self.lqr)[: self.dimension] * h**2
        costs = np.where(costs > 1e-16 * costs.max(), costs, costs.max() or 1.0)
        return np.asarray(2.0 ** np.round(np.log2(h / np.sqrt(costs))))

    @property
    def time_constant(self) -> float:
        """The slowest time constant under LQR, of the modes that cost something."""
        return self.regulator.costed_modes[0]

    @cached_property
    def digest(self) -> str:
        """A hash of what optimal paths depend on: the equations, cost, limits, timing and equilibrium.

        Names and the box are not part of it.
        """
        if not self.constraints:
            return self._plant_digest
        text = f"{self._plant_digest} {self.loop[:3]} {self.constraints.digest()}"
        if self.signals.rate_cost:
            text += f" {self.signals.previewed} {self.signals.rate_cost.digest()}"
        return hashlib.sha256(text.encode()).hexdigest()

    @cached_property
    def line_digest(self) -> str:
        """The same for the whole controller, with its signals, sensors and dead time."""
        further = self.signals.digest(), self.sensors.digest(), self.dead_samples
        return hashlib.sha256(f"{self.digest} {further}".encode()).hexdigest() if any(further) else self.digest

    @property
    def _plant_digest(self) -> str:
        if self.family:  # the rounded equilibrium tells which of several was found
            found = " ".join(
                f"{value:.4g}" for value in np.concatenate([self.equilibrium, self.holding]).round(12) + 0.0
            )
            return hashlib.sha256(f"{self.family.digest()} {found} {self.is_angle.tolist()}".encode()).hexdigest()
        numbers = (self.Q, self.R, self.bounds, self.equilibrium, self.holding)
        data = b"".join((array + 0.0).astype("<f8").tobytes() for array in numbers)
        if (self.control_bounds[:, 0] != -self.control_bounds[:, 1]).any():
            data += (self.control_bounds + 0.0).astype("<f8").tobytes()
        data += self.extra_tape.digest().encode() if self.extra_tape else b""
        data += self.is_angle.tobytes() * bool(self.angles)
        return hashlib.sha256(self.dynamics_tape.digest().encode() + data).hexdigest()

    def to_record(self) -> dict[str, Any]:
        """Arrays and JSON values, enough to rebuild the problem without its source."""
        parameters = {name: as_json(value) for name, value in self.parameters.items()}
        own: dict[str, Any] = {"name": self.name, "parameters": parameters, "lqr": self.lqr}
        own |= {"signals": self.outputs} if self.outputs else {}
        own |= {"untimed": True} if self.is_untimed else {}
        return own | record_of(self._parts, is_plain=not self.affine.obstacle)

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> Problem:
        problem = Problem.__new__(Problem)
        problem.name, problem.parameters = record["name"], record["parameters"]
        problem.fit, problem._rebuild = dict(record.get("fit", {})), None
        problem.outputs, problem.is_untimed = record.get("signals"), record.get("untimed", False)
        problem._adopt(parts_from(record))
        problem._stored_lqr = frozen(np.array(record["lqr"], dtype=float))
        return problem

    # Short for members of the regulator.
    linearisation: _Alias[tuple[Array, Array]] = _Alias("regulator.A", "regulator.B")
    weights: _Alias[Array] = _Alias("regulator.weights")
    gain: _Alias[Array] = _Alias("regulator.gain")
    poles: _Alias[np.ndarray] = _Alias("regulator.poles")
    control_weights: _Alias[Array] = _Alias("regulator.control_weights")
    costed_modes: _Alias[tuple[float, float]] = _Alias("regulator.costed_modes")

    # Names that earlier releases gave.
    rates = dynamics
    limits: _Alias[Array] = _Alias("control_bounds")
    further: _Alias[Limits | None] = _Alias("constraints")
    beyond_box_fit: _Alias[str | None] = _Alias("affine.obstacle")
    require_box_fit: _Alias[Callable[[], None]] = _Alias("affine.require")
    affine_form: _Alias[Callable[[], tuple[Any, Any, Any]]] = _Alias("affine.expressions")
    steer: _Alias[Callable[[Array, Array], Array]] = _Alias("affine.steer")
    steering_tape: _Alias[Tape] = _Alias("affine.steering_tape")
    control_factor: _Alias[Array] = _Alias("affine.control_factor")

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem.from_record, (self.to_record() | {"fit": self.fit},)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.dimension} states, {len(self.controls)} controls>"
