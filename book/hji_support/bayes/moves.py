"""Where a fit begins, and the moves that take it to a neighbouring model."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from hji_support.bayes.cavity import Gaussians
from hji_support.bayes.expectation_propagation import Fit, step
from hji_support.bayes.model import Model, Parameters, shift_matrices
from hji_support.bayes.spike_and_slab import first_prior
from hji_support.bayes.tuning import TUNING
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.utils.linalg import TINY, diagonals, pair_count, pair_indices, to_matrices
from hji_support.utils.types import Array, Mask

HEAVIEST_START = 1.5  # A start's weights are rough, so none may dominate.
EXACT_VARIANCE = 1e-4  # With a rough start's sites, a fit can wander away from exact edges.


def begin(
    data: SufficientStatistics, model: Model, edges: Array, log_gains: Array, drivers: int = 0
) -> Fit:
    """Start a fit from edges on any scale, with no hidden node in the graph.

    They are rough, unless the filter is arbitrary: only exact edges can start that one.
    """
    typical = (edges**2).sum(axis=1) / (abs(edges).sum(axis=1) + TINY)
    edges = (edges / (typical[:, None] + TINY)).clip(-HEAVIEST_START, HEAVIEST_START)
    rough = min(TUNING.start_variance / data.nodes, TUNING.spread)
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


def _loosened(fit: Fit, at: Parameters, variance: Array) -> Fit:
    """Go on from other parameters, with sites and a slab wide enough for the edges to move."""
    return dataclasses.replace(
        fit,
        at=at,
        sites=Gaussians(at.edges, variance.clip(TUNING.move_variance / fit.data.nodes)),
        prior=fit.prior._replace(spread=max(fit.prior.spread, TUNING.spread / 2)),
        complexity=np.inf,
        pace=1.0,
    )


def switch(fit: Fit, model: Model) -> Fit:
    """Go on from a fit's edges under another shift, filter or choice of gains."""
    S = shift_matrices(fit.model.shift, fit.at)
    diagonal = diagonals(S)
    log_gains = fit.at.log_gains if model.gains else -fit.data.log_deviations
    at = Parameters(fit.at.edges, diagonal, log_gains)
    same_shift = np.array_equal(shift_matrices(model.shift, at), S)
    still_fits = same_shift and model.filter == fit.model.filter and model.gains >= fit.model.gains
    coefficients = fit.coefficients if still_fits else None
    fit = _loosened(fit, at, fit.sites.variance)
    return dataclasses.replace(fit, model=model, coefficients=coefficients)


def with_drivers(fit: Fit, counts: NDArray[np.intp]) -> Fit:
    """Go on with so many drivers, which take the leading directions of what the fit leaves."""
    fit = _loosened(fit, fit.at, fit.sites.variance)
    return dataclasses.replace(fit, drivers=counts, coefficients=None)


def drop_driver(fit: Fit, everywhere: bool) -> Fit:
    """Remove the last driver from every graph, or only from the one where it is weakest."""
    last = fit.drivers == fit.drivers.max()
    sizes = np.linalg.norm(fit.outcome.loadings[:, -1], axis=1)
    weakest = sizes <= sizes[sizes > 0].min(initial=np.inf)
    return with_drivers(fit, fit.drivers - (last & (weakest | everywhere)))


def add_hidden_node(fit: Fit) -> Fit:
    """Add a node that is joined faintly to every other, with wide sites."""
    nodes = fit.data.nodes + fit.hidden
    weight = np.sqrt(TUNING.trust_region / nodes)

    def extend(pairs: Array, value: float) -> Array:
        return np.pad(pairs, [(0, 0), (0, nodes)], constant_values=value)

    diagonal = np.column_stack([fit.at.diagonal, fit.at.diagonal.mean(axis=1)])
    return dataclasses.replace(
        fit,
        at=Parameters(extend(fit.at.edges, weight), diagonal, fit.at.log_gains),
        sites=Gaussians(
            mean=extend(fit.sites.mean, weight),
            variance=extend(fit.sites.variance, TUNING.hidden_variance),
        ),
        prior=fit.prior._replace(hidden=(*fit.prior.hidden, fit.prior.density)),
        complexity=np.inf,
        pace=1.0,
    )


def drop_hidden_node(fit: Fit) -> Fit:
    """Remove the hidden node whose edges weigh least."""
    observed = fit.data.nodes
    weakest = int((to_matrices(fit.at.edges)[:, observed:] ** 2).sum(axis=(0, 2)).argmin())
    rows, columns = pair_indices(observed + fit.hidden)
    kept = (rows != observed + weakest) & (columns != observed + weakest)
    diagonal = np.delete(fit.at.diagonal, observed + weakest, axis=1)
    at = Parameters(fit.at.edges[:, kept], diagonal, fit.at.log_gains)
    hidden = fit.prior.hidden[:weakest] + fit.prior.hidden[weakest + 1 :]
    fit = _loosened(fit, at, fit.sites.variance[:, kept])
    return dataclasses.replace(fit, prior=fit.prior._replace(hidden=hidden))


def laggards(fit: Fit) -> Mask:
    """Mark the graphs with more than twice the least misfit."""
    return fit.outcome.misfit > 2 * fit.outcome.misfit.min()


def reheat(fit: Fit, borrow: bool) -> Fit:
    """Free a graph that has stuck, because its own misfit hides the evidence that would mend it.

    With `borrow`, the `laggards` first take the edges of the graph that fits best.
    """
    edges = fit.at.edges.copy()
    if borrow:
        edges[laggards(fit)] = edges[fit.outcome.misfit.argmin()]
    variance = fit.sites.variance.copy()
    variance[:, pair_count(fit.data.nodes) :] = TUNING.hidden_variance
    birth = np.maximum(fit.prior.birth, first_prior(fit.data.count, fit.data.nodes, 0).birth)
    prior = fit.prior._replace(spread=TUNING.spread, birth=birth)
    fit = _loosened(fit, fit.at._replace(edges=edges), variance)
    fit = dataclasses.replace(fit, prior=prior, coefficients=None)
    for _ in range(2 * TUNING.trial_steps):
        fit = step(fit, heat=TUNING.reheating)
    return fit
