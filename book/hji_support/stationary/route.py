"""The stationary route: search for the best fit, and say what it concludes."""

from __future__ import annotations

import numpy as np

from hji_support.covariance.independence import independent_covariances
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.estimate import (
    LIKELY,
    POSSIBLE,
    Description,
    Edges,
    Estimate,
    HiddenNodes,
    change_bound,
    strong_links,
    strongest,
)
from hji_support.stationary.expectation_propagation import Fit
from hji_support.stationary.model import shift_matrices
from hji_support.stationary.search import FEW_NEGATIVE, Search
from hji_support.stationary.spectral_response import FILTERS
from hji_support.utils.linalg import TINY, correlations_of, diagonals, pair_count, to_matrices
from hji_support.utils.progress import progress
from hji_support.utils.types import Array, Mask

LARGE_MISFIT = 5.0  # A search that ends in the right graphs seldom leaves more.
DOUBT = 0.85  # Multiplies the chances of a fit that does: its edges are listed, but none is sure.
FIT_RIDGE = 0.05  # Times the typical eigenvalue, so that `share` ignores nearly empty directions.
NEAR_PRECISION = -0.75  # Below this power, gains and an adjacency make a precision matrix.
FAINTEST_UNIT = 0.5  # Of a typical edge. A nearly empty graph is no yardstick for hidden edges.
ROTATION_ROUNDS = 30  # Of varimax, which has settled by then.


def _excess_deviance(data: SufficientStatistics, covariances: Array) -> Array:
    """Return twice the log likelihood that each covariance loses, less what chance loses."""
    ridge = (FIT_RIDGE + data.nodes / data.samples) * data.typical
    ridge = ridge[:, None, None] * np.eye(data.nodes)
    model = data.visible(covariances + ridge)
    ratio = np.linalg.solve(model, data.visible(data.correlations + ridge)).astype(float)
    ratio /= diagonals(ratio).mean(axis=1)[:, None, None]
    deviance = -data.samples * np.linalg.slogdet(ratio).logabsdet
    share = data.spectrum / (data.spectrum + ridge[:, :1, 0])
    return (deviance - share.sum(axis=1) ** 2 / 2).clip(0)


def _share_explained(data: SufficientStatistics, covariances: Array) -> float:
    """Return the share of the dependence between nodes that these covariances account for.

    It is that of the worst table. One with little dependence is judged against the mean.
    """
    left = _excess_deviance(data, covariances)
    whole = _excess_deviance(data, independent_covariances(data))
    shares = 1 - left / (np.maximum(whole, whole.mean()) + TINY)
    return float(shares.min().clip(0, 1))


def _odd_tables(fit: Fit, weight: float) -> Mask:
    """Mark the tables whose excess misfit is more than another's whole, if the fit suits any.

    They are compared row for row, since the χ² of a model's own error grows with the rows.
    """
    misfit = fit.outcome.misfit
    samples = fit.data.samples
    suits_any = weight > 0 or not fit.missed.all()
    return suits_any & fit.missed & ((misfit - 1) / samples > (misfit / samples).min())


def _rises(fit: Fit) -> Mask:
    """Say for each graph whether the filter passes more at the top of the spectrum."""
    assert fit.coefficients is not None
    ends = np.tile([0.0, 1.0], (fit.data.count, 1))
    density = FILTERS[fit.model.filter].density(fit.coefficients, ends)
    return density[:, -1] > density[:, 0]


def _shift_name(fit: Fit) -> str:
    assert fit.coefficients is not None
    model = fit.model
    if model.gains and model.shift in ("adjacency", "normalised") and not fit.flexible:
        return "precision" if fit.coefficients[:, 2].mean() < NEAR_PRECISION else model.shift
    return model.shift


def _orientation(fit: Fit) -> float:
    """Return 1 or -1, since S and -S fit alike.

    Under monotone filters that agree, a positive edge joins nodes that move together. Otherwise,
    and for a plain adjacency or Laplacian of one sign, the commoner sign is called positive.
    """
    negative = fit.prior.negative
    rises = _rises(fit)
    unsigned = not fit.model.per_node and min(negative, 1 - negative) < FEW_NEGATIVE
    if not fit.flexible and rises.all() == rises.any() and not unsigned:
        return 1 if rises.all() else -1
    return 1 if negative <= 0.5 else -1


def _filter_name(fit: Fit) -> str:
    if fit.flexible:
        return fit.model.filter
    together = _rises(fit) == (_orientation(fit) > 0)
    if together.all() != together.any():
        return "monotone"
    return "monotone, low-pass" if together.all() else "monotone, high-pass"


def _edges(fit: Fit) -> Edges:
    """Return what a stationary fit concludes of the observed pairs."""
    edges = fit.outcome.edges
    observed = slice(pair_count(fit.data.nodes))
    negative = edges.negative[:, observed]
    positive = (edges.present[:, observed] - negative).clip(0)
    if _orientation(fit) < 0:
        positive, negative = negative, positive
    weights = edges.mean[:, observed] * _orientation(fit)
    return Edges(weights, positive, negative)


def _nearest_rotation(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _rotated(loadings: Array) -> Array:
    """Several drivers are known only up to a rotation: take the sparsest, alike in all graphs."""
    template = loadings[loadings.any(axis=2).sum(axis=1).argmax()]
    sparse = template
    for _ in range(ROTATION_ROUNDS):  # Kaiser's varimax.
        slopes = sparse**3 - sparse * (sparse**2).mean(axis=1, keepdims=True)
        sparse = _nearest_rotation(slopes @ template.T) @ template
    return _nearest_rotation(sparse @ loadings.mT) @ loadings


def _hub_loadings(fit: Fit) -> Array:
    """Return each hub's correlations with the observed nodes, (K, H, O)."""
    assert fit.coefficients is not None
    nodes = fit.data.nodes
    if not fit.hidden:
        return np.zeros((fit.data.count, 0, nodes))
    values, vectors = np.linalg.eigh(shift_matrices(fit.model.shift, fit.at))
    frequencies = (values - values[:, :1]) / (np.ptp(values, axis=1, keepdims=True) + TINY)
    density = FILTERS[fit.model.filter].density(fit.coefficients, frequencies).clip(TINY)
    C = correlations_of(vectors * density[:, None] @ vectors.mT)
    return C[:, nodes:, :nodes]


def _hidden_nodes(fit: Fit, unit: Array) -> HiddenNodes:
    """Return the drivers, and the hubs that have a likely edge.

    A fit that is not near the data uses them for what it has wrong, so they are only possible.
    """
    nodes = fit.data.nodes
    links = to_matrices(fit.outcome.edges.present)[:, nodes:, :nodes]
    found = (links > LIKELY).any(axis=(0, 2))
    weights = abs(to_matrices(fit.outcome.edges.mean)[:, nodes:, :nodes]) * (links > LIKELY)
    hubs = weights[:, found] / unit.clip(FAINTEST_UNIT)[..., None]
    loadings = fit.outcome.loadings[:, fit.outcome.loadings.any(axis=(0, 2))]
    if loadings.shape[1] > 1:
        loadings = _rotated(loadings)
    drivers = strong_links(loadings)
    scores = links[:, found].mean(axis=0).max(axis=0, initial=0)
    kinds = ["hub"] * hubs.shape[1] + ["driver"] * drivers.shape[1]
    return HiddenNodes(
        edges=np.hstack([hubs, drivers]),
        loadings=np.hstack([_hub_loadings(fit)[:, found] * hubs.any(axis=2)[..., None], loadings]),
        scores=np.maximum(scores, drivers.any(axis=(0, 1))),
        kinds=tuple(kind if fit.near else POSSIBLE + kind for kind in kinds),
    )


def estimate(data: SufficientStatistics, shifts: tuple[str, ...], rival: Estimate) -> Estimate:
    """Fit the best model with one of these shifts. The `rival` hints at drivers, and sets a bar."""
    with progress("infer") as bar:
        search = Search(data, rival, shifts, bar)
        fit = search.find()
    weight = search.weight(fit)
    edges = _edges(fit)
    far = bool(fit.outcome.misfit.max() > LARGE_MISFIT)
    if far:
        edges = Edges(edges.weights, DOUBT * edges.positive, DOUBT * edges.negative)
    description = Description(
        shift=_shift_name(fit) if len(shifts) > 1 else fit.model.shift,
        filter=_filter_name(fit),
        gains=fit.model.gains,
        covariances=fit.outcome.covariances,
        weight=weight,
        explains=fit.explains,
        far=far,
        misfit=float(fit.outcome.misfit.max()),
        share=_share_explained(data, fit.outcome.covariances),
        steps=fit.steps,
        gap=fit.outcome.gap,
        odd=_odd_tables(fit, weight),
        evidence=fit.outcome.evidence,
    )
    hidden = _hidden_nodes(fit, strongest(edges.weights))
    return Estimate(edges, change_bound(edges), hidden, fit.outcome.evidence, description)
