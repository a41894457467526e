"""Samples from the state-dependent Riccati equation."""

from functools import cached_property
from typing import Any

import numpy as np

from ttgc.errors import InputError
from ttgc.model.lqr import RiccatiError, solve_riccati
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, box_points
from ttgc.runtime.jit import kernel
from ttgc.samplers.base import ProblemSampler
from ttgc.samplers.sdre.dense import added, product, shifted, transposed
from ttgc.samplers.sdre.riccati import Reference, adjoint, chord, doubling, is_accurate, make_reference, no_reference
from ttgc.samplers.sdre.semilinear import Semilinear, add_pullback, matrices, semilinear_form
from ttgc.work.sampling import Samples

_CHORD_FROM = 12  # below this dimension doubling is as fast
_ADVICE = "Shrink [domain], give your own [semilinear] A, or use --sampler pmp."


class SDRESampler(ProblemSampler):
    """V(x) = z'P(x)z, where P solves the Riccati equation of A(x) and B(x), and the exact gradient of V.

    With Y from Ac Y + Y Ac' = -zz' for the closed loop Ac, the gradient is
    2 P z + 2 <PY, dA> - 2 <PYPB, dB>: one Lyapunov equation, not one per state.
    A sample does not depend on the batch that it is in.
    """

    def __init__(self, problem: Problem) -> None:
        problem.affine.require()
        if problem.is_bounded:
            raise InputError("[bounds]: the SDRE sampler cannot honour control bounds. Use --sampler pmp.")
        super().__init__(problem)

    @property
    def settings(self) -> dict[str, Any]:
        given = self.problem.semilinear_tape
        return {"sampler": "sdre", "semilinear": given and given.digest()}

    @cached_property
    def _prepared(self) -> tuple[Semilinear, Array, float, Reference]:
        problem = self.problem
        form, Q = semilinear_form(problem), problem.Q * np.outer(problem.scales, problem.scales)
        speeds = np.abs(problem.poles)
        # The odd factor keeps the shift off the round eigenvalues that open loops tend to have.
        shift = 1.0731 * float(np.sqrt(speeds.min() * speeds.max()))
        if problem.dimension < _CHORD_FROM:
            return form, Q, shift, no_reference()
        typical = [matrices(form, x)[:2] for x in box_points(problem.lower, problem.upper, 16, 21)]
        A, B = (np.mean(part, axis=0) for part in zip(*typical))
        return form, Q, shift, make_reference(A, B, Q) if np.isfinite(A).all() else no_reference()

    def _solve(self, points: Array) -> tuple[Array, Array]:
        samples = Samples(points, np.empty(len(points)), np.empty(points.shape))
        step, row = max(1, 20_000_000 // points.shape[1] ** 3), 0  # short kernel calls, so that Ctrl-C is heard
        while row < len(points):
            batch = samples.take(slice(row, row + min(step, 20_000)))
            done = _sample_batch(*self._prepared, *batch)
            row += done
            if done < len(batch.points):
                self._solve_carefully(samples, row)
                row += 1
        return samples.values, samples.gradients

    def _solve_carefully(self, samples: Samples, row: int) -> None:
        form, Q, _, _ = self._prepared
        x = samples.points[row]
        A, B, rule = matrices(form, x)
        if not (np.isfinite(A).all() and np.isfinite(B).all()):
            self._fail(samples, row, "No SDRE sample", f"A(x) or B(x) is not finite there. {_ADVICE}")
        if rule == 0:
            why = "the dynamics are not smooth between there and the equilibrium, so A(x) cannot be derived."
            self._fail(samples, row, "No SDRE sample", f"{why} {_ADVICE}")
        try:
            P = solve_riccati(A, B, Q)
        except RiccatiError as error:
            self._fail(samples, row, "No stabilising Riccati solution", f"{error} there. {_ADVICE}")
        speeds = np.abs(np.linalg.eigvals(A - B @ B.T @ P))
        shift = float(np.sqrt(speeds.min() * speeds.max()))
        samples.values[row] = _differentiate(form, x, A, B, rule, Q, P, shift, False, samples.gradients[row])
        if not np.isfinite(samples.values[row]):
            self._fail(samples, row, "No SDRE sample", f"the gradient is not finite there. {_ADVICE}")


@kernel()
def _differentiate(
    form: Semilinear, x: Array, A: Array, B: Array, rule: int, Q: Array, P: Array, shift: float, check: bool, out: Array
) -> float:
    """Write the gradient to `out` and return the value, or NaN if P or the result fails a check."""
    d = len(x)
    z, value = np.empty(d), 0.0
    for i in range(d):
        z[i] = (x[i] - form.equilibrium[i]) / form.scales[i]
    PB = product(P, B)
    Y, converged = adjoint(added(A, -1.0, product(B, transposed(PB))), z, shift)
    if not converged or (check and not is_accurate(A, B, Q, P, Y, z)):
        return np.nan
    for i in range(d):
        total = 0.0
        for j in range(d):
            total += P[i, j] * z[j]
        value += total * z[i]
        out[i] = 2 * total / form.scales[i]
    weights = shifted(2.0, product(P, Y), 0.0)
    add_pullback(form.A_pullback, form, x, rule, weights, out)
    if len(form.B_pullback[0]):
        add_pullback(form.B_pullback, form, x, np.int64(1), shifted(-1.0, product(weights, PB), 0.0), out)  # type: ignore[arg-type]
    for entry in out:
        if not np.isfinite(entry):
            return np.nan
    return value


@kernel()
def _sample_batch(
    form: Semilinear, Q: Array, shift: float, reference: Reference, points: Array, values: Array, gradients: Array
) -> int:
    """Fill in rows until one needs the careful solver, and return their number."""
    for row in range(len(points)):
        x, value = points[row], np.nan
        A, B, rule = matrices(form, x)
        for attempt in range(0 if len(reference.P) else 1, 3 if rule else 0):
            P, found = chord(A, B, reference) if attempt == 0 else doubling(A, B, Q, shift * 2.3 ** (attempt - 1))
            if found:
                value = _differentiate(form, x, A, B, rule, Q, P, shift, found, gradients[row])
                if np.isfinite(value):
                    break
        if not np.isfinite(value):
            return row
        values[row] = value
    return len(points)
