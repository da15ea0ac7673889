"""The Gaussian likelihood of the stationary model, linearised about the present parameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.statistics import SufficientStatistics
from hji_support.stationary.drivers import Drivers, likeliest
from hji_support.stationary.model import Model, Parameters, shift_matrices
from hji_support.stationary.spectral_response import FILTERS, NUDGE, FittedFilter, Periodogram
from hji_support.utils.linalg import TINY, diagonals, divided_differences, outer, outer_sum
from hji_support.utils.types import Array

RIDGES = np.geomspace(1e-3, 1e3, 13)  # Tried in turn, in units of the typical eigenvalue.
FIRST_RIDGE = 0.3  # For the first fit of a filter, before any residual is known.
FIRST_FILTER_FITS = 3  # A new filter needs a few rounds to settle. Later, one does.
COOLING = 2.0  # The dispersion falls by at most this in a step, lest a lucky fit freeze.
LEAST_FREEDOM = 0.1  # The share of a covariance's entries that count as left over, at least.


class Noise(NamedTuple):
    """How large the residual is taken to be, in each graph.

    Entry (a, b) has the variance `dispersion` (σ_a + `ridge`)(σ_b + `ridge`) / samples, where
    σ are the model's eigenvalues. Sampling alone gives a dispersion of 1 and no ridge.
    """

    dispersion: Array
    ridge: Array


class Linearised(NamedTuple):
    """A least-squares problem for the changes dS in the shift and E in the log gains.

    The whitened covariance changes by Z = `slopes` ∘ V'dS V + `gain_slopes` ∘ V'E V, where V
    is `vectors`. The log likelihood then rises by `information` (⟨`score`, Z⟩ - ⟨Z, Q Z Q⟩ / 2).
    Q is `overlap`, which falls short of the identity by what the hidden nodes conceal.
    """

    vectors: Array
    slopes: Array
    gain_slopes: Array
    overlap: Array
    score: Array
    information: Array  # (K,)
    filter: FittedFilter
    noise: Noise
    misfit: Array  # (K,), the residual's χ² over what sampling alone would leave.
    log_likelihood: float  # From a zero that all models share.
    covariances: Array  # (K, O, O), the model's, in the units of the correlations.
    drivers: Drivers


class _Derivatives(NamedTuple):
    """The likelihood's slope and curvature for one sample, in the shift's eigenbasis."""

    score: Array
    overlap: Array


class _Residual(NamedTuple):
    """The likeliest description of the data less the model."""

    noise: Noise
    misfit: Array
    log_likelihood: float


def _derivatives(
    data: SufficientStatistics, loadings: Array, covariances: Array, drivers: Drivers
) -> _Derivatives:
    """Differentiate the profile likelihood, in which the drivers follow every change."""
    weighted = drivers.precision @ loadings
    score = weighted.mT @ (data.correlations - covariances) @ weighted
    return _Derivatives(score, loadings.mT @ weighted)


def degrees_of_freedom(data: SufficientStatistics, fitted: Array) -> Array:
    """Return how many entries of each covariance are left over to test the model."""
    return np.maximum(data.entries - fitted, LEAST_FREEDOM * data.entries)


def _residual(data: SufficientStatistics, covariances: Array, fitted: Array) -> _Residual:
    """Choose each graph's ridge and dispersion by maximum likelihood.

    A larger ridge always lowers χ², and pays for it in the log-determinant.
    """
    values, basis = np.linalg.eigh(data.visible(covariances))
    errors = basis.mT @ data.visible(data.correlations - covariances) @ basis
    ridges = data.typical[:, None] * RIDGES
    widths = values.clip(0)[:, None] + ridges[..., None]
    chi2 = data.samples[:, None] / 2 * np.vecdot(1 / widths @ errors**2, 1 / widths)
    sampling = data.spectrum + ridges[:, :1]
    log_determinants = (widths.shape[2] + 1) * np.log(widths / sampling[:, None]).sum(axis=2)
    misfits = chi2 / degrees_of_freedom(data, fitted)[:, None]
    dispersions = misfits.clip(1)
    deviances = chi2 / dispersions + data.entries * np.log(dispersions) + log_determinants
    best = np.arange(data.count), deviances.argmin(axis=1)
    noise = Noise(dispersions[best], ridges[best])
    return _Residual(noise, misfits[:, 0], -float(deviances[best].sum()) / 2)


def _first_variances(data: SufficientStatistics, vectors: Array, log_gains: Array) -> Array:
    """Measure the variance along each eigenvector of the shift, from its observed part."""
    seen = vectors[:, : data.nodes]
    covariances = data.without_gains(log_gains)
    floor = RIDGES[0] * diagonals(covariances).mean(axis=1, keepdims=True)
    measured = ((covariances @ seen) * seen).sum(axis=1)
    return (measured + floor) / ((seen**2).sum(axis=1) + RIDGES[0])


def _positive(variances: Array) -> Array:
    median = np.sort(abs(variances))[:, variances.shape[1] // 2, None]
    return np.maximum(variances, NUDGE * median + TINY)


def linearise(
    data: SufficientStatistics,
    model: Model,
    at: Parameters,
    counts: NDArray[np.intp],
    fitted: Array,
    coefficients: Array | None,
    noise: Noise | None,
) -> Linearised:
    """Refit the filter and the noise, and linearise the likelihood of the sample covariances.

    Each graph has `counts` drivers, and `fitted` effective parameters. `coefficients` and `noise`
    are the last ones.
    """
    family = FILTERS[model.filter]
    values, vectors = np.linalg.eigh(shift_matrices(model.shift, at))
    span = values[:, -1:] - values[:, :1] + NUDGE
    frequencies = (values - values[:, :1]) / span
    loadings = vectors[:, : data.nodes] * np.exp(at.log_gains)[..., None]
    last = noise or Noise(data.samples / data.nodes / 2, FIRST_RIDGE * data.typical)
    information = data.samples / last.dispersion / 2

    if coefficients is None or model.filter == "arbitrary":
        variances = _first_variances(data, vectors, at.log_gains)
        rounds = FIRST_FILTER_FITS
    else:
        variances = _positive(family.density(coefficients, frequencies))
        rounds = 1
    for _ in range(rounds):
        covariances = loadings * variances[:, None] @ loadings.mT
        drivers = likeliest(data, covariances, last.ridge, counts)
        score, overlap = _derivatives(data, loadings, covariances, drivers)
        periodogram = Periodogram(frequencies, variances, diagonals(score), overlap, information)
        found = family.fit(coefficients, periodogram)
        coefficients = found.coefficients
        density = family.density(coefficients, frequencies)
        variances = _positive(density)
    covariances = loadings * variances[:, None] @ loadings.mT

    drivers = likeliest(data, covariances, last.ridge, counts)
    driven = covariances + drivers.loadings.mT @ drivers.loadings
    residual = _residual(data, driven, fitted)
    dispersion, ridge = residual.noise
    if noise is not None:
        dispersion = np.maximum(dispersion, noise.dispersion / COOLING)
    if not np.array_equal(ridge, last.ridge):
        drivers = likeliest(data, covariances, ridge, counts)
    score, overlap = _derivatives(data, loadings, covariances, drivers)
    periodogram = Periodogram(frequencies, variances, diagonals(score), overlap, information)
    inward = np.where(frequencies > 0.5, -NUDGE, NUDGE)
    nudged = family.density(found.coefficients, frequencies + inward)
    scales = outer(np.sqrt(periodogram.weights))
    return Linearised(
        vectors=vectors,
        slopes=divided_differences(values, density, (nudged - density) / inward / span) * scales,
        gain_slopes=outer_sum(variances) * scales,
        overlap=overlap / scales,
        score=score / scales,
        information=data.samples / dispersion / 2,
        filter=found,
        noise=Noise(dispersion, ridge),
        misfit=residual.misfit,
        log_likelihood=residual.log_likelihood,
        covariances=driven,
        drivers=drivers,
    )
