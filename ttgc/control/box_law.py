"""The fitted gradient field, with its treatment of the origin and of states outside the box."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ttgc.control import box_runtime as runtime
from ttgc.control.law import Law
from ttgc.control.line_fields import line_fields
from ttgc.control.region import Region
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.frames import Scratch, aligned
from ttgc.samplers.saturation import Saturation
from ttgc.tt.basis import Basis
from ttgc.tt.compiled import blocked, pack_train, padded, train_workspace
from ttgc.tt.train import TensorTrain

FORMAT_VERSION = 1  # which every release reads


class Origin(StrEnum):
    """How the fitted gradient is treated near the equilibrium."""

    SMOOTH = "smooth"
    NONE = "none"
    LQR_BOX = "lqr-box"
    TT_BOX = "tt-box"


class Packed(NamedTuple):
    """A law as the flat arrays of `box_runtime`."""

    meta: Indices
    data: Array
    code: Indices  # the instructions of its tape
    workspace: int


@dataclass(frozen=True, eq=False)
class BoxLaw(Law):
    """V(x) = train(x[order]), plus the LQR quadratic if `on_lqr`.

    `radius` is in half-widths of the box: where the smooth correction has faded out (root mean square over the
    states), or the half-width of the inner box. There V is the LQR quadratic, plus `inner` for "tt-box".
    """

    problem: Problem
    train: TensorTrain
    order: Indices
    on_lqr: bool
    origin: Origin = Origin.NONE
    radius: float = 0.0
    inner: TensorTrain | None = None

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.train.ranks

    @property
    def nodes(self) -> list[int]:
        return [self.train.nodes[place] for place in np.argsort(self.order)]

    @property
    def region(self) -> Region:  # type: ignore[override]
        return Region(self.problem.lower, self.problem.upper)

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        """The box, from the equilibrium, in which the polynomials are used. High degrees may leave it less far."""
        nodes = np.array(self.nodes)
        margin = np.minimum(0.15, np.cosh(7 / nodes) - 1) * (self.problem.upper - self.problem.lower) / 2
        return (
            self.problem.lower - margin - self.problem.equilibrium,
            self.problem.upper + margin - self.problem.equilibrium,
        )

    @cached_property
    def defect(self) -> tuple[Array, Array]:
        """The fitted gradient minus LQR's at the equilibrium, and the Jacobian of that difference."""
        place, point = np.argsort(self.order), self.problem.equilibrium[self.order]
        hessian = self.train.hessian(point)[np.ix_(place, place)]
        return self.train.gradient(point)[place], hessian - (0 if self.on_lqr else 2 * self.problem.lqr)

    def value_and_gradient(self, states: Array, p: Array | None = None) -> tuple[Array, Array]:
        """For states (N, d). The smooth correction acts on the gradient alone."""
        problem, place = self.problem, np.argsort(self.order)
        z, (low, high) = states - problem.equilibrium, self.reach
        # Beyond reach, V grows quadratically along rays from the equilibrium, as LQR's does.
        gauge = np.maximum(np.maximum(z / low, z / high).max(axis=1, initial=1.0), 1.0)
        values, gradients = self.train.value_and_gradient((problem.equilibrium + z / gauge[:, None])[:, self.order])
        values, gradients = values * gauge**2, gradients[:, place] * gauge[:, None]
        relative, quadratic = z / ((problem.upper - problem.lower) / 2), np.full(len(z), self.on_lqr)
        if self.origin == Origin.SMOOTH:
            fade = np.maximum(1 - (relative**2).mean(axis=1) / self.radius**2, 0) ** 2
            gradients -= fade[:, None] * (self.defect[0] + z @ self.defect[1].T)
        elif self.origin != Origin.NONE:
            near = np.abs(relative).max(axis=1) <= self.radius
            values[near], gradients[near], quadratic[near] = 0, 0, True
            if self.inner is not None:
                values[near], inner = self.inner.value_and_gradient(states[near][:, self.order])
                gradients[near] = inner[:, place]
        linear = quadratic[:, None] * (z @ problem.lqr)
        return values + (linear * z).sum(axis=1), gradients + 2 * linear

    def fields(self) -> dict[str, Any]:
        meta, data, code, workspace = self.pack()
        own = {"meta": meta, "data": data, "code": code, "code_length": len(code), "work": Scratch(workspace)}
        return line_fields(self.problem, self.region, None) | own | {"policy": runtime.box_policy}

    def numbers(self) -> Array:
        return self.pack().data

    def pack(self) -> Packed:
        problem, d, m = self.problem, self.problem.dimension, len(self.problem.controls)
        saturation, bounded = Saturation.of(problem), np.isfinite(problem.bounds)
        tape = None if problem.input_tape.is_constant else problem.affine.steering_tape
        onto = np.eye(d) if tape else problem.affine.steer(np.tile(problem.equilibrium, (d, 1)), np.eye(d))
        boxed = self.origin in (Origin.LQR_BOX, Origin.TT_BOX)
        parts = [
            np.array(
                [1 / (d * self.radius**2) if self.origin == Origin.SMOOTH else 0, self.radius if boxed else -1, 0, 0]
            ),
            np.column_stack(
                [problem.equilibrium, *(1 / edge for edge in self.reach), 2 / (problem.upper - problem.lower)]
            ),
            np.column_stack(
                [np.where(bounded, problem.bounds, 0), saturation.shift, saturation.slope, problem.holding]
            ),
        ]
        meta = [d, m, onto.shape[1], *[0] * (runtime.HEADER - 3)]

        def append(place: int, part: Array) -> None:
            meta[place] = sum(earlier.size for earlier in parts)
            parts.append(np.r_[part, np.zeros(-len(part) % 4)])

        def stacked(top: Array, bottom: Array) -> Array:
            return blocked(np.vstack([top, np.zeros((-len(top) % 4, onto.shape[1])), bottom]))

        quadratic = 2 * problem.lqr @ onto
        append(runtime.OUTER_MAP, stacked(onto, self.on_lqr * quadratic))
        if boxed:
            append(runtime.INNER_MAP, stacked(onto, quadratic))
        if self.origin == Origin.SMOOTH:
            append(runtime.CORRECTION, stacked(-self.defect[0][None] @ onto, -self.defect[1].T @ onto))
        if tape:
            append(runtime.CONSTANTS, tape.constants)
            meta[runtime.REGISTERS] = tape.registers
        trains = {
            place: train
            for place, train in ((runtime.OUTER_ROWS, self.train), (runtime.INNER_ROWS, self.inner))
            if train
        }
        meta[runtime.WIDTH] = max(padded(max(train.ranks)) for train in trains.values())
        for place, train in trains.items():
            rows, cores = pack_train(train, self.order, problem.equilibrium, sum(part.size for part in parts))
            meta[place] = len(meta)
            meta += rows
            parts.append(cores)
        scratch = max(
            2 * meta[runtime.WIDTH] + max(map(train_workspace, trains.values())), tape.registers + m * d if tape else 0
        )
        code = tape.code if tape else np.empty((0, 4), np.uint32)
        data = aligned(sum(part.size for part in parts))
        data[:] = np.concatenate([part.ravel() for part in parts])
        return Packed(np.array(meta), data, code, 4 + 2 * padded(d) + padded(meta[runtime.MAPPED]) + scratch)

    def to_record(self) -> tuple[int, dict[str, Any]]:
        return FORMAT_VERSION, {
            "problem": self.problem.to_record(),
            "train": _train_record(self.train),
            "inner": self.inner and _train_record(self.inner),
            "order": np.asarray(self.order, dtype=np.int64),
            "on_lqr": bool(self.on_lqr),
            "origin": self.origin,
            "radius": self.radius,
        }

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> BoxLaw:
        problem = Problem.from_record(record["problem"])
        train = _train(record["train"])
        if sorted(record["order"]) != list(range(problem.dimension)) or len(train.cores) != problem.dimension:
            raise ValueError("the train does not match the problem")
        inner = record["inner"] and _train(record["inner"])
        return BoxLaw(
            problem, train, record["order"], record["on_lqr"], Origin(record["origin"]), record["radius"], inner
        )


def _train_record(train: TensorTrain) -> dict[str, Any]:
    return {
        "bases": [[basis.lower, basis.upper, basis.size, basis.kind] for basis in train.bases],
        "ranks": list(train.ranks),
        "cores": np.concatenate([core.ravel() for core in train.cores]),
    }


def _train(record: Mapping[str, Any]) -> TensorTrain:
    bases, ranks = [Basis(*each) for each in record["bases"]], record["ranks"]
    shapes = [(left, basis.size, right) for left, basis, right in zip(ranks, bases, ranks[1:])]
    pieces = np.split(record["cores"], np.cumsum(np.prod(shapes, axis=1))[:-1])
    return TensorTrain(bases, [piece.reshape(shape) for piece, shape in zip(pieces, shapes)])
