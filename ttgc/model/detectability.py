"""Whether the sensors tell the states and the disturbances apart, at the equilibrium."""

import casadi as ca
import numpy as np
import scipy.linalg

from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Tape

_RANK = 1e-9  # a smaller singular value is zero, beside 1
_LASTING = 1e-5  # a mode that decays more slowly than this, beside the quickest change, does not decay
_INVOLVED = 1e-4  # in half-widths, of a unit change that the sensors miss
_NAMED = 12


def check_detectable(problem: Problem) -> None:
    """A disturbance that does nothing at the equilibrium, such as an inertia, leaves no offset. It may go unseen."""
    if not (problem.sensors.is_stated or problem.signals.disturbances):
        return
    d, loop, units = problem.dimension, problem.loop, np.ptp(problem.unknowns_box, axis=0) / 2
    A, H = _slopes(problem)
    A = A * units / units[:, None]
    H = H * units
    F = np.eye(len(A)) + A if loop.discrete else scipy.linalg.expm(A * loop.sample_time)
    H = H / np.maximum(np.linalg.norm(H, axis=1, keepdims=True), 1e-300)
    effects = np.abs(np.vstack([A / (np.abs(A).max() or 1.0), H])).max(axis=0)
    kept = np.flatnonzero((np.arange(len(A)) < d) | (effects > _RANK))
    unseen = _lasting(F[np.ix_(kept, kept)], _unobservable(F[np.ix_(kept, kept)], H[:, kept]))
    places = kept[np.linalg.norm(unseen, axis=1) > _INVOLVED]
    if len(places):
        names = [(problem.states + problem.signals.disturbances)[place] for place in places]
        raise InputError(_refusal(names, unseen.shape[1], has_disturbance=bool(places[-1] >= d)))


def _slopes(problem: Problem) -> list[Array]:
    """Of [f | 0] and of the measurements, in [x | disturbances]."""
    rest = problem.equilibrium, problem.holding, problem.defaults
    x, u, p = (ca.SX.sym(name, len(values)) for name, values in zip("xup", rest))
    point = ca.vertcat(x, u, p)
    unknowns = ca.vertcat(x, *ca.vertsplit(p)[len(problem.signals.told) :])
    f = (problem.family.dynamics if problem.family else problem.dynamics_tape).expression(point)
    values = ca.vertcat(f, ca.SX(unknowns.numel() - x.numel(), 1)), problem.sensors.tape.expression(ca.vertcat(x, p))
    slopes = [Tape.record(point, ca.jacobian(each, unknowns))(np.concatenate(rest)[None])[0] for each in values]
    if not all(np.isfinite(each).all() for each in slopes):
        raise InputError(
            "[measurements]: a measurement, or the effect of a disturbance, has no finite slope at the equilibrium. "
            "Smooth it there, or move the equilibrium."
        )
    return slopes


def _unobservable(F: Array, H: Array) -> Array:
    """An orthonormal basis, in columns, of the largest subspace that F keeps and H does not see."""
    change = F - np.eye(len(F))
    change /= np.linalg.norm(change, 2) or 1.0
    basis, leaks = np.eye(len(F)), H
    while basis.size:
        _, sizes, axes = np.linalg.svd(leaks)
        if not (rank := int((sizes > _RANK).sum())):
            break
        basis = basis @ axes[rank:].T
        leaks = change @ basis - basis @ (basis.T @ change @ basis)
    return basis


def _lasting(F: Array, basis: Array) -> Array:
    """The part of an invariant subspace that does not decay."""
    if not basis.size:
        return basis
    least = 1 - _LASTING * min(float(np.linalg.norm(F - np.eye(len(F)), 2)), 1.0) - 1e-12
    _, axes, count = scipy.linalg.schur(basis.T @ F @ basis, sort=lambda re, im: np.hypot(re, im) >= least)
    return np.asarray(basis @ axes[:, :count])


def _refusal(names: list[str], lacking: int, *, has_disturbance: bool) -> str:
    if len(names) > _NAMED:
        names = [*names[: _NAMED // 2], *names[-_NAMED // 2 :], f"{len(names) - _NAMED} more"]
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    if len(names) <= lacking:
        fault = f"the sensors cannot see {listed}. A lasting change there"
    else:
        fault = f"the sensors cannot tell {listed} apart. A lasting change of these together"
    way_out = "Add a measurement that it moves" + ", or drop a disturbance from [disturbances]" * has_disturbance
    return f"[measurements]: {fault} moves no measurement near the equilibrium, so it cannot be estimated. {way_out}."
