"""The function being fitted, as the algorithms see it: on the cube [-1, 1]^d, of size one, each point paid once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ttgc.runtime.arrays import Array, Indices, box_points, magnitude, norm
from ttgc.tt.basis import Basis, legendre
from ttgc.tt.cores import contract
from ttgc.tt.train import TensorTrain
from ttgc.work.sampling import Sampler, Samples, row_keys, sample_checked
from ttgc.work.streaming import Streaming

HELD_OUT = 256
_GAIN_POINTS = 8  # at which the observer's gain in each variable is measured
_HEAVIEST = 1e12  # a larger penalty on the derivatives would leave nothing of the values
_ROUNDING = 1e-12  # values that differ by less than this share of their size are the same
Observer = Callable[[Array, Array], Array]  # (points, gradients) -> a linear image of each gradient


class BudgetSpent(Exception):
    """The next batch would exceed `max_samples`."""


@dataclass(frozen=True)
class Score:
    """Relative L2 errors on the held-out points: of the gradient, then of the observer's image of it or the values."""

    errors: tuple[float, ...]
    bound: float  # the largest error plus two standard errors of its estimate
    misfit: float = np.inf  # the size of the errors in the normalised values and gradients together

    @property
    def error(self) -> float:
        return max(self.errors)


def held_out_points(lower: Array, upper: Array, count: int = HELD_OUT) -> Array:
    """They do not depend on the seed, so runs on one store share them and their errors compare fairly."""
    return box_points(lower, upper, count, 1)


class Ledger:
    """Calls the sampler once for each distinct point, within a budget."""

    def __init__(self, sampler: Sampler, budget: int) -> None:
        self._sampler, self._budget, self._promised = sampler, budget, 0
        self._rows: dict[bytes, Array] = {}

    @staticmethod
    def of(samples: Samples) -> Ledger:
        """A ledger that holds these samples and can pay for no more."""

        def refuse(_: Array) -> tuple[Array, Array]:
            raise BudgetSpent

        ledger = Ledger(refuse, len(samples.values))
        ledger._add(samples)
        return ledger

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def left(self) -> int:
        return self._budget - len(self._rows) - self._promised

    def __call__(self, points: Array) -> Samples:
        return self._ask(points, self._later)()

    def ahead(self, points: Array) -> Callable[[], Samples]:
        """What is returned gives the samples. A sampler that solves elsewhere begins at once."""
        return self._ask(points, self._sampler.ahead if isinstance(self._sampler, Streaming) else self._later)

    def _later(self, points: Array) -> Callable[[], Samples]:
        return partial(sample_checked, self._sampler, points)

    def _ask(self, points: Array, begin: Callable[[Array], Callable[[], Samples]]) -> Callable[[], Samples]:
        keys = row_keys(points)
        missing = {key: row for row, key in enumerate(keys) if key not in self._rows}
        if len(missing) > self.left:
            raise BudgetSpent
        solving = begin(points[list(missing.values())]) if missing else None
        self._promised += len(missing)

        def result() -> Samples:
            self._promised -= len(missing)
            if solving:
                self._add(solving())
            rows = np.array([self._rows[key] for key in keys])
            return Samples(points, rows[:, 0], rows[:, 1:])

        return result

    def _add(self, samples: Samples) -> None:
        self._rows.update(zip(row_keys(samples.points), np.column_stack([samples.values, samples.gradients])))

    def spread(self, count: int, without: Array) -> Array:
        """Up to `count` of the points paid for, evenly through the order in which they came."""
        excluded = set(row_keys(without))
        keys = [key for key in self._rows if key not in excluded]
        chosen = np.linspace(0, len(keys) - 1, min(count, len(keys))).astype(int)
        return np.frombuffer(b"".join(keys[i] for i in chosen)).reshape(-1, without.shape[1])


class Approximand:
    """`order[k]` is the user's variable at place k of the train. The train fits the function minus `baseline`.

    An `observer` says that only the gradient is of use. Without one the values are judged too, since a jump shows in
    no gradient. Samples that have no gradients hold zeros in their place.
    """

    def __init__(
        self,
        ledger: Ledger,
        lower: Array,
        upper: Array,
        held_out: Samples,
        order: Indices | None = None,
        baseline: Sampler | None = None,
        observer: Observer | None = None,
        *,
        has_gradients: bool = True,
    ) -> None:
        self.has_gradients = has_gradients
        self.ledger, self.lower, self.upper, self.held_out = ledger, lower, upper, held_out
        self.dimension = len(lower)
        self.order = np.arange(self.dimension) if order is None else order
        self.baseline, self._observer = baseline, observer
        self._centre, self.half_widths = (lower + upper) / 2, (upper - lower) / 2
        self._place = np.argsort(self.order)
        self._scale = magnitude(held_out.values, held_out.gradients * self.half_widths)
        self._check = self.normalised(held_out)
        # A constant has no gradient to be relative to: its value stands in.
        flat = np.broadcast_to((np.abs(held_out.values).max() or 1.0) / self.half_widths, held_out.points.shape)
        reference = held_out.gradients if held_out.gradients.any() else flat
        self._sizes = [norm(image) or norm(reference) for image in self._images(reference)]
        self.weights = self._component_weights(reference)
        # On the cube a smooth function varies less than its gradient is large, so its values do not decide the error.
        _, values, gradients = self._check
        self._variation = max(norm(values - values.mean()), norm(gradients), _ROUNDING * norm(values)) or 1.0

    def _images(self, gradients: Array) -> list[Array]:
        return [gradients] + ([self._observer(self.held_out.points, gradients)] if self._observer else [])

    def _component_weights(self, reference: Array) -> Array:
        """w such that |w * e| estimates the relative error that an error e in a normalised gradient makes."""
        root = np.sqrt(len(reference))
        weights = np.maximum(root / self._sizes[0] / self.half_widths, root / norm(reference * self.half_widths))
        if self._observer:
            few = self.held_out.points[:_GAIN_POINTS]
            units = np.broadcast_to(np.eye(self.dimension)[:, None], (self.dimension, *few.shape))
            gains = np.array([norm(self._observer(few, unit)) for unit in units]) / np.sqrt(len(few))
            weights = np.maximum(weights, gains * root / self._sizes[1] / self.half_widths)
        return np.asarray(np.minimum(weights * self._scale, 1e100)[self.order])

    def normalised(self, samples: Samples) -> Samples:
        points, values, gradients = samples
        if self.baseline is not None:
            base = self.baseline(points)
            values, gradients = values - base[0], gradients - base[1]
        cube = ((points - self._centre) / self.half_widths)[:, self.order]
        return Samples(cube, values / self._scale, (gradients * (self.half_widths / self._scale))[:, self.order])

    def sample(self, cube: Array) -> Samples:
        return self.normalised(self.ledger(self._centre + self.half_widths * cube[:, self._place]))

    def sample_ahead(self, cube: Array) -> Callable[[], Samples]:
        asked = self.ledger.ahead(self._centre + self.half_widths * cube[:, self._place])
        return lambda: self.normalised(asked())

    def reversed(self) -> Approximand:
        """The same function and ledger, with the train's variables in the opposite order."""
        other = copy(self)
        other.order, other.weights = self.order[::-1], self.weights[::-1]
        other._place, other._check = np.argsort(other.order), other.normalised(self.held_out)
        return other

    def paid_for(self, count: int) -> Samples:
        """Up to `count` samples that cost nothing more, none of them held out."""
        return self.normalised(self.ledger(self.ledger.spread(count, self.held_out.points)))

    @property
    def value_size(self) -> float:
        """The root mean square of the normalised values."""
        return norm(self._check.values) / np.sqrt(len(self._check.values))  # type: ignore[no-any-return]

    @property
    def is_flat(self) -> bool:
        """Whether the held-out samples are those of a constant."""
        return not (np.ptp(self.held_out.values) or self.held_out.gradients.any())

    @property
    def value_mean(self) -> float:
        return float(self._check.values.mean())

    @property
    def natural_weight(self) -> float:
        """The gradient weight at which a value and a derivative across the half-width count the same."""
        return float(self.half_widths.max() ** 2)

    def penalties(self, gradient_weight: float, *, by_error: bool) -> Array:
        """The weight of each normalised derivative: equal, which on a cube is the paper's lambda, or by its error."""
        shape = (self.weights / self.weights.mean()) ** 2 if by_error else np.ones(self.dimension)
        return min(gradient_weight / self.natural_weight, _HEAVIEST) * shape

    def score(self, cores: Sequence[Array]) -> Score:
        with np.errstate(all="ignore"):
            tables = [legendre(t, core.shape[1]) for t, core in zip(self._check.points.T, cores)]
            values, gradients = contract(cores, tables)
            in_values, in_gradients = values - self._check.values, gradients - self._check.gradients
            if not self.has_gradients:
                return replace(score := _score([in_values[:, None]], [self._variation]), misfit=score.error)
            images = self._images(in_gradients[:, self._place] * (self._scale / self.half_widths))
            if self._observer:
                score = _score(images, self._sizes)
            else:
                spread = in_values - in_values.mean()
                spread[np.abs(spread) < _ROUNDING * self.value_size] = 0
                score = _score([*images, spread[:, None]], [*self._sizes, self._variation])
            misfit = np.column_stack([in_values, in_gradients])
            return replace(score, misfit=norm(misfit)) if np.isfinite(misfit).all() else score

    def score_misfit(self, misfit: Array) -> Score:
        """The score of errors (N, d) in the gradients at the held-out points, in the user's units."""
        return _score(self._images(misfit), self._sizes)

    def train(self, cores: Sequence[Array]) -> TensorTrain:
        """The cores as a function of the user's variables, taken in `order`."""
        bases = [Basis(float(self.lower[i]), float(self.upper[i]), core.shape[1]) for i, core in zip(self.order, cores)]
        return TensorTrain(bases, [*cores[:-1], cores[-1] * self._scale])


def _score(misfits: Sequence[Array], sizes: Sequence[float]) -> Score:
    """Each misfit has one row for each held-out point."""
    errors, bounds = [], []
    for misfit, size in zip(misfits, sizes):
        errors.append(norm(misfit) / size if np.isfinite(misfit).all() else np.inf)
        shares = ((misfit / norm(misfit)) ** 2).sum(axis=1) if 0 < errors[-1] < np.inf else np.zeros(1)
        bounds.append(errors[-1] * float(np.sqrt(1 + 2 * np.sqrt(len(shares)) * shares.std())))
    return Score(tuple(errors), max(bounds))
