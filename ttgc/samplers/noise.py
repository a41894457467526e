"""Seeded noise on top of any sampler."""

import hashlib
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from ttgc.errors import InputError, SampleError
from ttgc.runtime.arrays import Array, as_numbers, uniform
from ttgc.work.sampling import Sampler, Samples, fingerprint_of, row_keys, sample_checked


class NoisySampler:
    """Adds `sigma` times a random number to the value and to each derivative.

    The noise is a function of the seed and the point, so it does not depend on batches, workers or repeats.
    """

    def __init__(
        self, sampler: Sampler, sigma: float, seed: int = 0, distribution: Literal["normal", "uniform"] = "normal"
    ) -> None:
        if as_numbers(sigma, "sigma").ndim or sigma < 0:
            raise InputError(f"sigma must be one number, 0 or more, not {sigma!r}.")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
        if distribution not in ("normal", "uniform"):
            raise InputError(f"distribution must be 'normal' or 'uniform' (on [0, 1]), not {distribution!r}.")
        self.sampler, self.sigma, self.seed, self.distribution = sampler, float(sigma), int(seed), distribution

    @property
    def settings(self) -> dict[str, Any]:
        noise = {"noise": self.sigma, "noise_seed": self.seed, "noise_distribution": self.distribution}
        return getattr(self.sampler, "settings", {}) | noise

    @property
    def fingerprint(self) -> str:
        """Differs from the wrapped sampler's, so that noisy and clean samples never mix in a store."""
        clean = self.sampler.fingerprint  # type: ignore[attr-defined]
        return fingerprint_of(f"{clean} {self.sigma.hex()} {self.seed} {self.distribution}")

    def __call__(self, points: Array) -> tuple[Array, Array]:
        try:
            noisy = self._disturb(sample_checked(self.sampler, np.atleast_2d(as_numbers(points, "points"))))
        except SampleError as error:
            error.solved = error.solved and self._disturb(error.solved)
            raise
        return noisy.values, noisy.gradients

    def _disturb(self, clean: Samples) -> Samples:
        noise = point_noise(clean.points, clean.points.shape[1] + 1, self.seed)
        noise = self.sigma * (ndtri(np.maximum(noise, 2.0**-54)) if self.distribution == "normal" else noise)
        return Samples(clean.points, clean.values + noise[:, 0], clean.gradients + noise[:, 1:])


def point_noise(points: Array, count: int, seed: int) -> Array:
    """For each point, `count` numbers in [0, 1) that depend on the seed and that point alone."""
    noise = np.empty((len(points), count))
    for row, key in zip(noise, row_keys(points)):
        row[:] = uniform(row.shape, seed, int.from_bytes(hashlib.blake2b(key, digest_size=16).digest()))
    return noise
