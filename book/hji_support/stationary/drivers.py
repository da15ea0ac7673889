"""Drivers: hidden nodes that feed the observed ones from outside the graph.

Each adds b b' to a covariance. Its loadings b are free in each graph, so they have a closed form:
the direction in which the data exceed the rest of the model by the largest factor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.statistics import SufficientStatistics
from hji_support.utils.types import Array


class Drivers(NamedTuple):
    """The likeliest drivers, given the rest of the model."""

    loadings: Array  # (K, drivers, O), the strongest driver first.
    gains: Array  # (K, drivers), twice the log likelihood that each gains in one sample.
    precision: Array  # (K, O, O), the model's, less the directions that the drivers take up.


def likeliest(
    data: SufficientStatistics, covariances: Array, ridge: Array, counts: NDArray[np.intp]
) -> Drivers:
    """Return so many drivers in each graph, by the generalised eigenproblem of data and model."""
    count = counts.max()
    ridges = ridge[:, None, None] * np.eye(data.nodes)
    precision = data.inverse(covariances + ridges)
    if not count:
        return Drivers(covariances[:, :0], covariances[:, :0, 0], precision)
    whitening = np.linalg.inv(np.linalg.cholesky(data.visible(covariances + ridges)))
    if data.basis is not None:
        whitening = whitening @ data.basis.mT
    values, vectors = np.linalg.eigh(whitening @ (data.correlations + ridges) @ whitening.mT)
    ratios = values[:, : -count - 1 : -1].clip(1)
    active = np.arange(count) < counts[:, None]
    directions = active[..., None] * vectors[..., : -count - 1 : -1].mT @ whitening
    return Drivers(
        loadings=np.sqrt(ratios - 1)[..., None] * directions @ (covariances + ridges),
        gains=active * (ratios - 1 - np.log(ratios)),
        precision=precision - directions.mT @ directions,
    )
