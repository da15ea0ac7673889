"""Each half of the estimator's step against something independent of it."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import hji_core as hji
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.stationary import cavity, initialisation, likelihood, spike_and_slab
from hji_support.stationary.model import SHIFTS, Model, Parameters, shift_matrices
from hji_support.stationary.spectral_response import FILTERS, Periodogram
from hji_support.utils.linalg import correlations_of, divided_differences, to_matrices, to_pairs
from hji_support.utils.progress import progress


def moments(covariances, samples):
    logs = np.log(np.einsum("kii->ki", covariances)) / 2
    counts = np.full(len(logs), samples)
    return SufficientStatistics(
        correlations_of(covariances), logs - logs.mean(axis=1, keepdims=True), counts
    )


def test_divided_differences_give_the_derivative_of_a_matrix_function():
    S = hji.erdos_renyi(6, 0.9, seed=1)  # It has repeated eigenvalues.
    move = to_matrices(np.random.default_rng(0).standard_normal(15))
    values, V = np.linalg.eigh(S)
    slopes = divided_differences(values[None], np.exp(values)[None], np.exp(values)[None])[0]
    numeric = (expm(S + 1e-6 * move) - expm(S - 1e-6 * move)) / 2e-6
    assert V @ (slopes * (V.T @ move @ V)) @ V.T == pytest.approx(numeric, abs=1e-5)


@pytest.mark.parametrize("drivers", [0, 1])
@pytest.mark.parametrize("shift", SHIFTS[:3])
def test_the_score_is_the_slope_of_the_likelihood_with_the_filter_refitted(shift, drivers):
    rng = np.random.default_rng(0)
    graph = hji.erdos_renyi(8, 0.4, seed=rng)
    edges = to_pairs(graph)[None] + 0.05 * rng.random(28)
    at = Parameters(edges, 0.2 * rng.standard_normal((1, 8)), np.zeros((1, 7)))
    C = expm(0.3 * shift_matrices(shift, at))[:, :7, :7] + drivers * np.outer(
        *[np.arange(7) < 3] * 2
    )
    data = moments(hji.sample_covariance(C, 5000, seed=rng), 5000.0)
    at = at._replace(log_gains=-data.log_deviations)
    model = Model(shift, gains=True)

    def refit(at):
        coefficients = noise = None
        for _ in range(60):
            line = likelihood.linearise(
                data, model, at, np.array([drivers]), np.zeros(1), coefficients, noise
            )
            coefficients, noise = line.filter.coefficients, line.noise
        ridge = noise.ridge * np.eye(7)
        fitted, seen = line.covariances[0] + ridge, data.correlations[0] + ridge
        loss = np.linalg.slogdet(fitted)[1] + np.trace(np.linalg.solve(fitted, seen))
        return line, -loss

    line, _ = refit(at)
    curvature = cavity._Curvature(model, at, line)
    move = Parameters(*(1e-5 * rng.standard_normal(part.shape) for part in at))
    packed = cavity._packed(move.edges, move.diagonal, move.log_gains, 7) * curvature.free
    ahead, behind = (
        Parameters(*(a + s * m for a, m in zip(at, move, strict=True))) for s in (1, -1)
    )
    slope = (refit(ahead)[1] - refit(behind)[1]) / 2
    pull = curvature.backward(line.score.copy()) / line.information
    assert np.vdot(pull, packed) == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize("shift", SHIFTS)
def test_the_cavities_are_near_the_exact_ones(shift):
    rng = np.random.default_rng(1)
    edges = to_pairs(hji.erdos_renyi(12, 0.3, seed=rng))[None]
    at = Parameters(edges, np.zeros((1, 12)), np.zeros((1, 12)))
    data = moments(hji.sample_covariance(expm(0.3 * shift_matrices(shift, at)), 500, seed=0), 500.0)
    at = at._replace(log_gains=-data.log_deviations)
    model = Model(shift)
    line = likelihood.linearise(data, model, at, np.array([0]), np.zeros(1), None, None)
    sites = cavity.Gaussians(edges, np.where(edges > 0, 0.1, 0.002))
    found = cavity.gaussian_posterior(model, at, sites, line)

    curvature = cavity._Curvature(model, at, line)
    units = [cavity._packed(unit[None], 0, 0, 12) for unit in np.eye(66)]
    dense = np.array([[np.vdot(a, curvature.times(b)) for a in units] for b in units])
    assert dense == pytest.approx(dense.T, abs=1e-8)
    exact = (
        1 / np.linalg.inv(dense + np.diag(1 / sites.variance[0])).diagonal() - 1 / sites.variance[0]
    )
    assert np.median(abs(np.log(found.cavities.variance[0] * exact))) < 0.2


def test_tilted_moments_match_a_sum_over_every_state():
    rng = np.random.default_rng(2)
    seen, noise = rng.normal(0.4, 0.6, (2, 3)), rng.uniform(0.05, 0.3, (2, 3))
    known = spike_and_slab.first_prior(2, 3, 0.3)._replace(birth=np.array([0.05, 0.2]))
    tilted = spike_and_slab.tilt(known, cavity.Gaussians(seen, noise), 3)

    sizes = np.exp(known.spread * (spike_and_slab.LEVELS - known.spread / 2))
    levels = np.r_[0, sizes, -sizes]
    widths = (spike_and_slab.LEVEL_WIDTH * known.spread * levels) ** 2
    drawn = np.r_[0, np.repeat([0.7, 0.3], len(sizes)) / len(sizes)]
    none = np.eye(len(levels))[0]
    base = known.density * drawn + (1 - known.density) * none
    for pair in range(3):
        total = 0
        present, negative, mean = np.zeros((3, 2))
        for b, *states in itertools.product(range(len(levels)), repeat=3):
            weight = base[b]
            for k, state in enumerate(states):
                from_edge = known.fate[:, k] @ [np.eye(len(levels))[b], drawn, none]
                from_none = known.birth[k] * drawn + (1 - known.birth[k]) * none
                deviation = np.sqrt(noise[k, pair] + widths[state])
                weight *= (from_edge if b else from_none)[state]
                weight *= norm.pdf(seen[k, pair], levels[state], deviation)
            share = widths[states] / (widths[states] + noise[:, pair])
            mean += weight * (levels[states] + share * (seen[:, pair] - levels[states]))
            present += weight * (np.array(states) > 0)
            negative += weight * (levels[states] < 0)
            total += weight
        assert tilted.mean[:, pair] == pytest.approx(mean / total)
        assert tilted.present[:, pair] == pytest.approx(present / total)
        assert tilted.negative[:, pair] == pytest.approx(negative / total)


@pytest.mark.parametrize("power", [-1, -0.5, 0, 0.5])
def test_a_monotone_filter_is_a_power_of_a_straight_line(power):
    places = np.linspace(0, 1, 9)[None]
    response = FILTERS["monotone"].density(np.array([[np.log(2), np.log(7), power]]), places)[0]
    assert response[[0, -1]] == pytest.approx([2, 7])
    assert np.diff(response**power if power else np.log(response), 2) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_tied_frequencies_leave_a_polynomial_bounded(seed):
    """Isolated nodes share one frequency, which leaves fewer distinct ones than terms."""
    rng = np.random.default_rng(seed)
    frequencies = np.r_[0, 0.3, 0.5 + 1e-12 * rng.random(16), 0.7, 1][None]
    ones = np.ones((1, 20))
    data = Periodogram(frequencies, ones, rng.random((1, 20)), np.eye(20)[None], np.array([500]))
    coefficients = FILTERS["polynomial"].fit(None, data).coefficients
    assert FILTERS["polynomial"].density(coefficients, np.linspace(0, 1, 50)[None]).max() < 100


def test_a_commuting_start_finds_edges_that_partial_correlation_misses():
    graphs = hji.related_graphs(hji.erdos_renyi(seed=0), seed=0)
    data = moments(hji.polynomial_covariance(graphs, [0.2, -0.3, 1]), 1e4)
    rng = np.random.default_rng(0)
    start = initialisation.Start("adjacency", False, False, 10)
    with progress("start") as bar:
        found = initialisation.commuting(data, start, -data.log_deviations, rng, bar)
    partial = abs(initialisation.partial_correlations(data).edges)
    assert hji.edge_scores(graphs, to_matrices(found))["precision"] > 0.9
    assert hji.edge_scores(graphs, to_matrices(partial))["precision"] < 0.6
