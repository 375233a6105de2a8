"""Means with bootstrap intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mec_env.checks import Floats

_RESAMPLES = 5_000


class Estimate(NamedTuple):
    """A value and its 95% interval, which is None when there is only one sample."""

    value: float
    low: float | None
    high: float | None


def interquartile_mean(values: Floats, axis: int = 0) -> Any:
    """The mean of the middle half."""
    return stats.trim_mean(values, 0.25, axis=axis)


def estimate(values: ArrayLike, statistic: Callable[..., Any] = np.mean) -> Estimate:
    """A statistic over instances, with a seeded percentile bootstrap.

    Values of shape (seeds, instances) are averaged over seeds, and both axes are resampled.
    """
    samples, rng = np.atleast_2d(np.asarray(values, np.float64)), np.random.default_rng(0)
    value, (seeds, instances) = float(statistic(samples.mean(axis=0))), samples.shape
    if samples.size < 2:
        return Estimate(value, None, None)
    means = rng.multinomial(seeds, np.full(seeds, 1 / seeds), _RESAMPLES) @ samples / seeds
    draws = np.take_along_axis(means, rng.integers(instances, size=means.shape), axis=1)
    low, high = np.percentile(statistic(draws, axis=1), [2.5, 97.5])
    return Estimate(value, float(low), float(high))


def ratios(values: ArrayLike, references: ArrayLike) -> Floats:
    """Instance by instance. Without demand both are 0, which counts as a tie."""
    top, bottom = np.asarray(values, np.float64), np.asarray(references, np.float64)
    return np.asarray(np.divide(top, bottom, out=np.ones_like(top), where=bottom > 0))
