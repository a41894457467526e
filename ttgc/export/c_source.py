"""A controller as C99 source."""

import re
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import jinja2
import numpy as np

from ttgc.control import box_runtime as runtime
from ttgc.control import line
from ttgc.control.box_law import BoxLaw
from ttgc.control.controller import Controller
from ttgc.control.estimator.model import SampleModel
from ttgc.control.law import Law
from ttgc.control.line_fields import towards
from ttgc.control.loop_law import LoopLaw, linear_map
from ttgc.control.loop_runtime import gain_train
from ttgc.errors import InputError
from ttgc.export.c_text import comment, functions_of, literals, statements
from ttgc.export.translation import Translation
from ttgc.model.moving_equilibrium import values_between
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import box_points
from ttgc.tt.compiled import RECURRENCE_A, RECURRENCE_B, padded, train_workspace

_TESTS = 8
_SAMPLES = 16  # of the self-test's run
# The self-test's tolerance in double and in single precision, as a share of each control's size.
_TOLERANCE = {False: 1e-9, True: 2e-3}
_FILTERED = 10  # times as much for a safety filter, whose differences magnify rounding
_COARSEST = 2e-4  # of a half-width: the largest error with which single precision may hold a number
# Bytes of stack beside the arrays: saved registers, spilled values and alignment, in all frames down to the deepest.
# benchmarks/microcontroller.py and the tests hold these against GCC's own figures.
_LOOP_FRAMES, _BOX_FRAMES = 256, 768
_WIDEST = 8  # numbers in a vector
_FRAME = 80  # for each function of the line
_RATE_STEPS = 50  # of single precision, at least, in a control's largest move


@dataclass(frozen=True)
class CSource:
    """`stack_bytes` is a bound for GCC at -O1, -O2 or -Os, without the stack of the `functions` that the code calls."""

    files: dict[str, str]
    constant_bytes: int
    stack_bytes: int
    functions: list[str]


class _Body(NamedTuple):
    """The train, which is written by hand for each kind of law. Sizes count numbers."""

    template: str
    values: dict[str, Any]
    constants: int
    stack: int
    frames: int
    functions: set[str]


def c_source(law: Law, *, prefix: str = "ttgc", single: bool = False) -> CSource:
    """controller.c and controller.h, with `void PREFIX_step(const double *x, const double *p, double *u)`."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(f"the prefix {prefix!r} must be a letter followed by letters, digits or underscores.")
    problem, family = law.problem, law.problem.family
    if single:
        _check_resolution(problem)
        _check_rates(problem)
    body = _body(law, single)
    fields = law.fields()
    printed = Translation(fields, {gain_train: "train", runtime.box_policy: "policy"}, single)
    names = {kernel.__name__: printed.name_of(kernel) for kernel in (line.step, line.update, line.contains)}
    names["defaults"] = printed.field(line.step.py_func, "defaults").text  # type: ignore[attr-defined]
    is_flat = not fields.get("has_filter")  # all in one function; a filter calls the policy from many places
    tables = _tests(law, single) | (_run(law) if problem.needs_estimator else {})
    values = body.values | names | {name: literals(table, single) for name, table in tables.items()} | {
        "is_flat": is_flat, "line": printed.source(),
        "memory_size": fields["memory_size"], "has_last": fields["has_last"],
        "prefix": prefix, "real": "float" if single else "double", "f": "f" * single, "d": problem.dimension,
        "m": len(problem.controls), "q": len(problem.varying), "tests": _TESTS, "name": comment(problem.name),
        "states": map(comment, problem.states), "controls": map(comment, problem.controls),
        "varying": [f"{comment(name)}, {low:g} to {high:g}, by default {default:g}" for name, low, high, default in
                    (zip(family.names, family.lower, family.upper, family.defaults) if family else ())],
        "needs_last": problem.needs_last, "told": len(problem.signals.told), "samples": _SAMPLES,
        "measurements": list(map(comment, problem.sensors.names)), "needs_estimator": problem.needs_estimator,
        "estimate": fields["estimate"], "parameters": fields["parameters"],
        "sample_time": problem.sample_time, "delay": problem.delay,
        "first_control": literals(problem.holding, single).replace("\n", " "),
    }  # fmt: skip
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("ttgc.export", "."), trim_blocks=True, keep_trailing_newline=True
    )
    sources = {
        name: templates.get_template(f"{template}.j2").render(values)
        for name, template in (("controller.c", body.template), ("controller.h", "controller.h"))
    }
    size = 4 if single else 8
    constants = size * (body.constants + printed.constants + sum(table.size for table in tables.values()))
    state = fields["memory_size"] * problem.needs_estimator  # the self-test's
    numbers = body.stack + printed.stack + state + problem.dimension + len(problem.controls)
    stack = size * numbers + body.frames + _FRAME * (printed.routines + printed.frames * (not is_flat))
    functions = body.functions | printed.functions
    return CSource(sources, constants, stack, sorted(name + "f" * single for name in functions))


def _check_rates(problem: Problem) -> None:
    """A control cannot follow if rounding takes much of its largest move in a sample."""
    if not problem.needs_last:
        return
    family = problem.family
    p = values_between(family.lower, family.upper, 16, 28) if family else problem.defaults[None]
    moves = problem.numbers_at(p).rate_limits.reshape(-1, len(problem.controls)).min(axis=0) * problem.loop.sample_time
    spacings = np.spacing(np.abs(problem.control_box).max(axis=0).astype(np.float32))
    for name, move, spacing in zip(problem.controls, moves, spacings):
        if move < _RATE_STEPS * spacing:
            raise InputError(
                f"--single: {name} may move by {move:.2g} in a sample, and single precision has steps of {spacing:.2g} "
                f"there, so it could not follow. Measure {name} from an origin nearer to its range, or sample less "
                "often, and fit again; or export in double precision."
            )


def _check_resolution(problem: Problem) -> None:
    """Single precision holds seven digits, which are not enough for a narrow range far from zero."""
    family = problem.family
    names = problem.states + problem.controls + problem.varying
    parameter_box = np.array([family.lower, family.upper]) if family else np.empty((2, 0))
    ranges = np.hstack([np.array([problem.lower, problem.upper]), problem.control_box, parameter_box])
    for name, low, high in zip(names, *ranges):
        if (spacing := float(np.spacing(np.float32(max(abs(low), abs(high)))))) > _COARSEST * (high - low):
            raise InputError(
                f"--single: {name} runs from {low:.10g} to {high:.10g}, where single precision has steps of "
                f"{spacing:.2g}. Measure {name} from an origin nearer to that range, and fit again; "
                "or export in double precision."
            )


def _tests(law: Law, single: bool) -> dict[str, Any]:
    """Rows [x | p | last | u], and the error that each control may have."""
    problem, family = law.problem, law.problem.family
    states = box_points(problem.lower, problem.upper, _TESTS, 26)
    if law.region.trials is not None:
        states = np.resize(law.region.trials, states.shape)
    p = box_points(family.lower, family.upper, _TESTS, 27) if family else np.empty((_TESTS, 0))
    last = problem.rest_at(p).holding
    equilibrium = problem.rest_at(p).equilibrium  # near it, no limit hides a fault
    states = equilibrium + (states - equilibrium) * np.geomspace(1, 0.02, _TESTS)[:, None]
    controls = Controller(law)(states, p, last=last)
    sizes = np.abs(controls).max(axis=0) + 1e-3 * np.abs(controls).max()
    tolerance = _TOLERANCE[single] * (_FILTERED if problem.is_constrained else 1)
    return {"cases": np.hstack([states, p, last, controls]), "allowed": tolerance * sizes}


def _run(law: Law) -> dict[str, Any]:
    """Rows [y | the told p | u] of a run on the estimator's own model, from a start off the equilibrium."""
    problem = law.problem
    model = SampleModel(problem, 4)
    d, told = problem.dimension, len(problem.signals.told)
    w = model.usual + 0.2 * (box_points(*problem.unknowns_box, 1, 26)[0] - model.usual)
    running, sent, rows = Controller(law).start(), [problem.holding] * model.sent_count, []
    for _ in range(_SAMPLES):
        p = np.r_[problem.defaults[:told], w[d:]]
        y = problem.sensors.tape(np.r_[w[:d], p][None]).ravel()
        sent = [*sent[1:], running.step(y)]
        rows.append(np.r_[y, p[:told], sent[-1]])
        w = model.transition(np.concatenate([w, *sent[: len(model.shares)], p])[None]).ravel()
    return {"run_cases": np.array(rows)}


@singledispatch
def _body(law: Law, single: bool) -> _Body:
    raise NotImplementedError


@_body.register
def _loop_body(law: LoopLaw, single: bool) -> _Body:
    train = law.control
    linear = linear_map(law.problem, train)
    first_row, coordinates, direct = np.hsplit(linear, [train.rank, train.rank + len(train.cores)])
    tables = {"linear": np.hstack([coordinates, first_row, direct]), "cores": train.cores}
    tables = {name: np.r_[table.ravel(), np.zeros(_WIDEST - 1)] for name, table in tables.items()}
    tables["outward"] = train.outward
    values: dict[str, Any] = {name: literals(table, single) for name, table in tables.items()}
    values |= {"inputs": len(linear), "k": len(train.cores), "n": train.splines, "r": train.rank, "single": single}
    constants = sum(table.size for table in tables.values())
    stack = linear.shape[1] + 9 * len(train.cores) + 2 * train.rank + 3 * _WIDEST
    return _Body("loop.c", values, constants, stack, _LOOP_FRAMES, {"sqrt"})


@_body.register
def _box_body(law: BoxLaw, single: bool) -> _Body:
    problem, packed = law.problem, law.pack()
    meta, d, m = packed.meta.tolist(), problem.dimension, len(problem.controls)
    trains = [train for train in (law.train, law.inner) if train]
    nodes, data = max(max(train.nodes) for train in trains), packed.data.copy()
    if single:
        bounds = data[runtime.PER_STATE + 4 * d :][: 4 * m : 4]
        bounds[:] = towards(bounds, np.zeros(m))
    sizes = {"wide": padded(d), "rows": padded(meta[runtime.MAPPED]), "width": meta[runtime.WIDTH]}
    sizes |= {"tables": max(map(train_workspace, trains)), "registers": meta[runtime.REGISTERS]}
    cores, tape = meta[meta[runtime.OUTER_ROWS] :], problem.affine.steering_tape if len(packed.code) else None
    steering = tape and statements(tape, single, "x", lambda at, value: f"s[{at // d}] += {value} * y[{at % d}];")
    values = sizes | {
        "cores": ", ".join(map(str, cores)),
        "data": literals(data, single),
        "recurrence": literals(np.column_stack([RECURRENCE_A, RECURRENCE_B])[:nodes], single),
        "outer_map": meta[runtime.OUTER_MAP], "inner_map": meta[runtime.INNER_MAP],
        "inner_rows": meta[runtime.INNER_ROWS], "correction": meta[runtime.CORRECTION], "bounded": problem.is_bounded,
        "steering": steering,
    }  # fmt: skip
    stack = 2 * sizes["wide"] + sizes["rows"] + 2 * sizes["width"] + sizes["tables"] + sizes["registers"] + m
    functions = ({"tanh"} if problem.is_bounded else set()) | functions_of(tape)
    return _Body("box.c", values, len(data) + 2 * nodes + len(cores) * (1 + single), stack, _BOX_FRAMES, functions)
