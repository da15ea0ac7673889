"""Where a fit begins, and the moves that take it to a neighbouring model."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hji_support.covariance.statistics import SufficientStatistics
from hji_support.stationary.cavity import Gaussians
from hji_support.stationary.drivers import likeliest
from hji_support.stationary.expectation_propagation import TRUST_REGION, Fit, step
from hji_support.stationary.model import Model, Parameters, shift_matrices
from hji_support.stationary.spike_and_slab import FIRST_DEGREE, FIRST_SPREAD, first_prior
from hji_support.utils.linalg import (
    TINY,
    diagonals,
    leading_direction,
    outer,
    pair_count,
    pair_indices,
    to_matrices,
    to_pairs,
)
from hji_support.utils.types import Array, Mask

START_VARIANCE = 4.0  # Of the sites at a start, summed over a node's pairs: as large as its edges.
HIDDEN_VARIANCE = 0.15  # Of each site of a new hidden node, which lets it grow or vanish.
REHEAT_VARIANCE = 1.0  # Like `START_VARIANCE`, but less, since most of a stuck graph is right.
REHEATING = 5.0  # A reheated fit weighs the data this many times more than its misfit warrants,
REHEAT_STEPS = 6  # for long enough to move a few edges.
HEAVIEST_START = 1.5  # A start's weights are rough, so none may dominate.
EXACT_VARIANCE = 1e-4  # With a rough start's sites, a fit can wander away from exact edges.


def begin(
    data: SufficientStatistics, model: Model, edges: Array, log_gains: Array, drivers: ArrayLike = 0
) -> Fit:
    """Start a fit from edges on any scale, with no hidden node in the graph.

    They are rough, unless the filter is arbitrary: only exact edges can start that one.
    """
    typical = (edges**2).sum(axis=1) / (abs(edges).sum(axis=1) + TINY)
    edges = (edges / (typical[:, None] + TINY)).clip(-HEAVIEST_START, HEAVIEST_START)
    rough = min(START_VARIANCE / data.nodes, FIRST_SPREAD)
    variance = EXACT_VARIANCE if model.filter == "arbitrary" else rough
    negative = (edges < 0).sum() / max(np.count_nonzero(edges), 1)
    return Fit(
        data=data,
        model=model,
        at=Parameters(edges, np.zeros_like(log_gains), log_gains),
        sites=Gaussians(edges, np.full_like(edges, variance)),
        prior=first_prior(data.count, data.nodes, negative),
        fitted=np.zeros(data.count),
        drivers=np.full(data.count, drivers),
    )


def _moved(fit: Fit, **changes: Any) -> Fit:
    """Go on with these changes, after which the evidence is unknown until a step has passed."""
    return dataclasses.replace(fit, complexity=np.inf, gain=np.inf, pace=1.0, **changes)


def switch(fit: Fit, model: Model) -> Fit:
    """Go on from a fit's edges under another shift, filter or choice of gains."""
    S = shift_matrices(fit.model.shift, fit.at)
    diagonal = diagonals(S)
    log_gains = fit.at.log_gains if model.gains else -fit.data.log_deviations
    at = Parameters(fit.at.edges, diagonal, log_gains)
    same_shift = np.array_equal(shift_matrices(model.shift, at), S)
    still_fits = same_shift and model.filter == fit.model.filter and model.gains >= fit.model.gains
    return _moved(fit, model=model, at=at, coefficients=fit.coefficients if still_fits else None)


def add_driver(fit: Fit) -> Fit:
    """Add a driver to every graph. It takes the leading direction of what the fit leaves."""
    return _moved(fit, drivers=fit.drivers + 1)


def drop_driver(fit: Fit, everywhere: bool) -> Fit:
    """Remove the last driver from every graph, or only from the one where it is weakest."""
    last = fit.drivers == fit.drivers.max()
    sizes = np.linalg.norm(fit.outcome.loadings[:, -1], axis=1)
    weakest = sizes <= sizes[sizes > 0].min(initial=np.inf)
    return _moved(fit, drivers=fit.drivers - (last & (weakest | everywhere)))


def _unexplained(fit: Fit) -> Array:
    """Return the leading direction of what the fit leaves, over all graphs, as a unit vector."""
    assert fit.noise is not None
    best = likeliest(fit.data, fit.outcome.covariances, fit.noise.ridge, np.ones_like(fit.drivers))
    loadings = best.loadings[:, 0] * np.exp(-fit.at.log_gains)
    directions = loadings / np.linalg.norm(loadings, axis=1, keepdims=True).clip(TINY)
    evidence = best.gains[:, 0] * fit.data.samples / fit.noise.dispersion
    return leading_direction(np.sqrt(evidence)[:, None] * directions)


def _faint(nodes: int) -> float:
    """Return the weight of a node's edges to all these, if one step could just remove them."""
    return float(np.sqrt(TRUST_REGION / nodes))


def add_hidden_node(fit: Fit, guided: bool) -> Fit:
    """Add a node with faint edges to all and, if `guided`, strong ones along what is left."""
    nodes = fit.data.nodes + fit.hidden
    weight = np.full(nodes, _faint(nodes))
    if guided:
        weight[: fit.data.nodes] += np.sqrt(FIRST_DEGREE) * _unexplained(fit)

    def extend(pairs: Array, values: Array | float) -> Array:
        return np.hstack([pairs, np.broadcast_to(values, (len(pairs), nodes))])

    diagonal = np.column_stack([fit.at.diagonal, fit.at.diagonal.mean(axis=1)])
    return _moved(
        fit,
        at=Parameters(extend(fit.at.edges, weight), diagonal, fit.at.log_gains),
        sites=Gaussians(
            mean=extend(fit.sites.mean, weight),
            variance=extend(fit.sites.variance, HIDDEN_VARIANCE),
        ),
        prior=fit.prior._replace(hidden=(*fit.prior.hidden, fit.prior.density)),
    )


def drop_hidden_node(fit: Fit) -> Fit:
    """Remove the hidden node whose edges weigh least, and let its neighbours join instead."""
    observed = fit.data.nodes
    weakest = int((to_matrices(fit.at.edges)[:, observed:] ** 2).sum(axis=(0, 2)).argmin())
    rows, columns = pair_indices(observed + fit.hidden)
    kept = (rows != observed + weakest) & (columns != observed + weakest)
    diagonal = np.delete(fit.at.diagonal, observed + weakest, axis=1)
    at = Parameters(fit.at.edges[:, kept], diagonal, fit.at.log_gains)
    hidden = fit.prior.hidden[:weakest] + fit.prior.hidden[weakest + 1 :]
    links = abs(to_matrices(fit.at.edges)[:, observed + weakest])
    among = to_pairs(outer(links)).clip(max=1) * HIDDEN_VARIANCE
    sites = Gaussians(fit.sites.mean[:, kept], np.maximum(fit.sites.variance, among)[:, kept])
    return _moved(fit, at=at, sites=sites, prior=fit.prior._replace(hidden=hidden))


def hubs_to_driver(fit: Fit) -> Fit:
    """Remove every hidden node of the graph, and add a driver, which several can imitate."""
    while fit.hidden:
        fit = drop_hidden_node(fit)
    return add_driver(fit)


def driver_to_hub(fit: Fit) -> Fit:
    """Remove the last driver, and add a hidden node along what that leaves unexplained."""
    loadings = fit.outcome.loadings[:, -1:]
    undriven = fit.outcome._replace(covariances=fit.outcome.covariances - loadings.mT @ loadings)
    return add_hidden_node(_moved(drop_driver(fit, everywhere=True), last=undriven), guided=True)


def rewire(fit: Fit) -> Fit:
    """Start afresh the node whose edges the data contradict most, in the graphs that fit worst.

    A node with few edges can stick with wrong ones, since no small change of them helps.
    """
    cavities = fit.outcome.cavities
    chi2 = to_matrices((cavities.mean - fit.outcome.edges.mean) ** 2 / cavities.variance).sum(2)
    graphs = fit.missed | (fit.outcome.misfit == fit.outcome.misfit.max())
    worst = (chi2 == chi2.max(axis=1, keepdims=True)) & graphs[:, None]
    rows, columns = pair_indices(chi2.shape[1])
    loose = worst[:, rows] | worst[:, columns]
    faint = _faint(chi2.shape[1])
    return _moved(
        fit,
        at=fit.at._replace(edges=np.where(loose, faint, fit.at.edges)),
        sites=Gaussians(
            mean=np.where(loose, faint, fit.sites.mean),
            variance=np.where(loose, HIDDEN_VARIANCE, fit.sites.variance),
        ),
        prior=fit.prior._replace(spread=max(fit.prior.spread, FIRST_SPREAD / 2)),
    )


def laggards(fit: Fit) -> Mask:
    """Mark the graphs with more than twice the least misfit."""
    return fit.outcome.misfit > 2 * fit.outcome.misfit.min()


def borrow(fit: Fit) -> Fit:
    """Give the `laggards` the edges of the graph that fits best, and reheat."""
    best = fit.at.edges[fit.outcome.misfit.argmin()]
    edges = np.where(laggards(fit)[:, None], best, fit.at.edges)
    return reheat(_moved(fit, at=fit.at._replace(edges=edges)))


def reheat(fit: Fit) -> Fit:
    """Free a graph that has stuck, because its misfit hides the evidence that would mend it."""
    variance = fit.sites.variance.clip(REHEAT_VARIANCE / fit.data.nodes)
    variance[:, pair_count(fit.data.nodes) :] = HIDDEN_VARIANCE
    birth = np.maximum(fit.prior.birth, first_prior(fit.data.count, fit.data.nodes, 0).birth)
    prior = fit.prior._replace(spread=FIRST_SPREAD, birth=birth)
    fit = _moved(fit, sites=Gaussians(fit.at.edges, variance), prior=prior, coefficients=None)
    for _ in range(REHEAT_STEPS):
        fit = step(fit, heat=REHEATING)
    return fit
