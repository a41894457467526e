"""The shape with which a train begins, and the ways in which it grows. All is in the data set's units."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ttgc.runtime.arrays import Array
from ttgc.synthesis.loop.data import DataSet
from ttgc.tt.compiled import padded
from ttgc.tt.gain import GainTrain

_FEW_STATES = 6
_MOST_CORES = 18
_MORE_CORES = 4
_MORE_RANK = 4
_LEAST_RANK = 8
_MOST_SPLINES = 35
_MOST_MIXING = 3.0  # more would make each step of the descent too rough
_SPREAD = 1.5  # a coordinate's 90th percentile starts at 1 over this, well inside the splines' range


class Size(NamedTuple):
    cores: int  # beside one for each varying parameter
    splines: int
    rank: int

    @property
    def numbers(self) -> int:
        return self.cores * self.splines * self.rank**2

    @staticmethod
    def of(train: GainTrain) -> "Size":
        return Size(len(train.cores) - _further(train), train.splines, train.rank)

    @staticmethod
    def of_control(states: int, controls: int, max_rank: int) -> "Size":
        """For their time, cores gain more than rank. Fine splines need paths that fill the space, so few states."""
        splines = 19 if states <= 4 else 11 if states <= 8 else 7
        return Size(min(states + 6, 14), splines, min(padded(max(_LEAST_RANK, controls)), max_rank))

    @staticmethod
    def of_root(states: int) -> "Size":
        return Size(int(np.clip(states + 2, 6, 10)), 7, _LEAST_RANK)


def first_axes(data: DataSet, back: Array, control: GainTrain, root: GainTrain) -> Array:
    """Directions (d + features, any) to begin with: mixtures of the states, then the features. Descent turns them."""
    d = len(root.base)
    axes = _state_axes(data.held(len(back) - d), back[:d, :d], control, root)
    if len(back) == d:
        return axes
    return _unit_columns(np.hstack([back[:, :d] @ np.linalg.solve(back[:d, :d], axes), back[:, d:]]))


def _state_axes(data: DataSet, own_axes: Array, control: GainTrain, root: GainTrain) -> Array:
    """A few states are taken as they are, since plants are mostly nonlinear in single ones, and LQR's controls beside
    them. Of many, those mixtures come first in which the root of V differs most from LQR's.
    """
    if len(own_axes) <= _FEW_STATES:
        return _unit_columns(np.hstack([own_axes, control.base[: len(own_axes)]]))
    linear = data.states @ root.base
    misfit = data.root_slopes - linear @ root.base.T / (np.linalg.norm(linear, axis=1, keepdims=True) + 1e-30)
    sizes = np.linalg.norm(misfit, axis=1, keepdims=True)
    misfit *= data.chances[:, None] / (sizes + np.median(sizes) + 1e-30)
    return _unit_columns(np.linalg.eigh(misfit.T @ misfit)[1][:, ::-1])


def first_form(
    linear: GainTrain, axes: Array, size: Size, inputs: Array, random: np.random.Generator, *, cancels: bool = False
) -> GainTrain:
    """The linear map, as a train whose first rank goes to scaling that map's own leading parts.

    At a control's bound the clipping cancels a high gain. Along a limit on a state it is the train that `cancels` it.
    """
    d, m = linear.base.shape
    rank = size.rank
    spare = np.hstack([_unit_columns(axes[:d]), _unit_columns(_small(random, d, rank + size.cores))])
    inward, sizes, outward = np.linalg.svd(linear.base, full_matrices=False)
    own = min(len(sizes), rank)
    mixing = _small(random, rank, m) / 2
    mixing[:own] += (
        np.minimum(sizes, np.sqrt(_MOST_MIXING * sizes) if cancels else _MOST_MIXING)[:own, None] * outward[:own]
    )
    directions = spare[:, : size.cores]
    directions = _spread(scipy.linalg.block_diag(directions, np.eye(inputs.shape[1] - d)), inputs)
    cores = np.tile(np.eye(rank), (directions.shape[1], size.splines, 1, 1))
    return GainTrain(linear.base, directions, np.hstack([inward, spare])[:, :rank], cores, mixing)


def larger(train: GainTrain, max_rank: int, inputs: Array, random: np.random.Generator) -> list[GainTrain]:
    """The same function with more coordinates, with finer splines, and with more rank, as far as each may grow."""
    d, m = train.base.shape
    cores = int(np.clip(_MOST_CORES - len(train.cores), 0, _MORE_CORES))
    rank = int(np.clip(max_rank - train.rank, 0, _MORE_RANK))
    return [
        train.longer(_spread(_small(random, len(train.directions), cores), inputs)),
        train.finer() if train.splines < _MOST_SPLINES else train,
        train.wider(_small(random, d, rank), _small(random, rank, m)),
    ]


def grown_to(train: GainTrain, size: Size, axes: Array, inputs: Array, random: np.random.Generator) -> GainTrain:
    """The same function. Its new coordinates are those that a first form of that size would add."""
    d, m = train.base.shape
    now = Size.of(train)
    directions = np.hstack([axes, _unit_columns(_small(random, d, size.cores))])[:, now.cores : size.cores]
    train = train.longer(_spread(np.pad(directions, ((0, _further(train)), (0, 0))), inputs))
    while train.splines < size.splines:
        train = train.finer()
    return train.wider(_small(random, d, size.rank - now.rank), _small(random, size.rank - now.rank, m))


def _further(train: GainTrain) -> int:
    return len(train.directions) - len(train.base)


def _small(random: np.random.Generator, rows: int, columns: int) -> Array:
    return random.normal(scale=0.5 / max(rows, 1) ** 0.5, size=(rows, columns))


def _spread(directions: Array, inputs: Array) -> Array:
    reach = np.percentile(np.abs(inputs @ directions), 90, axis=0)
    return np.asarray(directions / (_SPREAD * np.maximum(reach, 1e-3 * np.linalg.norm(directions, axis=0))))


def _unit_columns(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix[:, lengths > 0] / lengths[lengths > 0])
