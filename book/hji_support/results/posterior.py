"""From an `Estimate` to what a user is told: a `Result`, in the user's order and names."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hji_support.convex.problem import Round
from hji_support.covariance.cleaning import Cleaned
from hji_support.covariance.independence import independent_covariances
from hji_support.covariance.statistics import Order, SufficientStatistics
from hji_support.estimate import LIKELY, Description, Edges, Estimate, change_bound
from hji_support.results import coverage
from hji_support.results.record import EDGE_THRESHOLD, Settings, pairs_without
from hji_support.results.result import Result
from hji_support.utils.linalg import (
    ROUNDING,
    correlations_of,
    diagonals,
    to_matrices,
    unit_peak,
)
from hji_support.utils.types import Array, Mask

CONVERGED = 0.1  # A last step that moves the edges by under this share changes few of them.
FAINTEST_KNOWN = 1.1 * EDGE_THRESHOLD  # So that a known edge is listed, however little it shows.


class Study(NamedTuple):
    """What a fit was given: the user's names and tables, and their statistics in another order."""

    nodes: tuple[Any, ...]
    conditions: tuple[Any, ...]
    cleaned: list[Cleaned]
    data: SufficientStatistics
    order: Order
    dependent: Mask  # (K,), which tables are not white noise, in the order of `data`.
    weights: Settings  # Those of the convex fit. Released programs read them after any fit.

    @property
    def absent(self) -> tuple[tuple[int, ...], ...]:
        """The positions of the nodes that each table did not see. White noise shows none."""
        everything = tuple(range(len(self.nodes)))
        tables = zip(self.cleaned, self.dependent[self.order.graphs], strict=True)
        return tuple(table.absent if dependent else everything for table, dependent in tables)

    @property
    def seen(self) -> Mask:
        """Which of the (K, O, O) pairs were measured, in the user's order."""
        return pairs_without(self.absent, len(self.nodes))

    @property
    def settings(self) -> Settings:
        """What every fit reports of the tables: their worth, their cleaning and what they lack."""
        steps = frozenset().union(*(table.steps for table in self.cleaned))
        samples = tuple(round(float(table.samples), 1) for table in self.cleaned)
        settings = self.weights | Settings(effective_samples=samples, cleaning=tuple(sorted(steps)))
        return settings | Settings(absent=self.absent) if any(self.absent) else settings


def covariances_of(data: SufficientStatistics) -> Array:
    """Return the covariances with their nodes' own units, at a mean variance of 1."""
    C = data.without_gains(-data.log_deviations)
    return C / diagonals(C).mean(axis=1)[:, None, None]


def _stationary_settings(model: Description | None, white: bool) -> Settings:
    """Describe the stationary model. With no edges and no filter, it explains white noise."""
    if model is None:
        share = float(white)
        settings = Settings(shift="none", filter="none", gains=False, explained=white)
        return settings | Settings(fit=share, residual=1 - share, stationary_weight=share)
    return {
        "shift": model.shift,
        "filter": model.filter,
        "gains": model.gains,
        "explained": model.explains and round(model.weight, 2) > 0,
        "residual": round(1 - model.share, 3),
        "fit": round(model.share, 3),
        "misfit": round(model.misfit, 2),
        "stationary_weight": round(model.weight, 2),
    }


def lifting_of(C: Array, weights: Array, hidden_scores: Array) -> Array:
    """Return the P whose columns at the hidden nodes' neighbours absorb the commutator."""
    near = hidden_scores > 0.5
    return (weights @ C - C @ weights) * near / (1 + near[:, None])


def _as_measured(data: SufficientStatistics, covariances: Array) -> Array:
    """Return a model's correlations, after any fixing of the row sums that the data had."""
    if data.basis is not None:
        ridge = ROUNDING * np.eye(data.nodes)
        seen = data.correlations @ data.inverse(data.correlations + ridge)
        covariances = seen @ covariances @ seen.mT
    return correlations_of(covariances)


def _obeying(edges: Edges, known: Array) -> Edges:
    """Make the `known` pairs certain."""
    told = np.isfinite(known)
    return Edges(
        weights=edges.weights * (known != 0),
        positive=np.where(told, known * (edges.weights >= 0), edges.positive),
        negative=np.where(told, known * (edges.weights < 0), edges.negative),
    )


def result(study: Study, found: Estimate) -> Result:
    """Put an estimate in the user's order, and claim nothing of what was not seen."""
    data = study.data
    order = study.order
    seen = study.seen
    model = found.description

    def padded(values: Array) -> Array:
        whole = np.zeros((data.count, *values.shape[1:]))
        whole[study.dependent] = values
        return whole

    def links(values: Array) -> Array:
        return padded(values)[order.graphs][:, :, order.nodes] * seen.any(axis=1, keepdims=True)

    edges = Edges(*(order.restore(to_matrices(padded(pairs))) for pairs in found.edges))
    known = order.restore(data.known)
    edges = _obeying(coverage.corrected(edges, study.cleaned, seen), known)
    change = to_matrices(found.change)[np.ix_(order.nodes, order.nodes)]
    change[np.isfinite(known).any(axis=0)] = 1  # Then the bound below is all that holds.
    probability = (edges.positive + edges.negative).clip(0, 1)
    graphs = unit_peak(abs(edges.weights) * seen)
    graphs = np.where(seen & (known == 1), graphs.clip(FAINTEST_KNOWN), graphs)
    signs = np.where(edges.weights < 0, -1, 1)
    hidden_scores = found.hidden.scores[order.nodes]
    lifting = lifting_of(order.restore(covariances_of(data)), graphs * signs, hidden_scores)

    white = not study.dependent.any()
    settings = Settings(estimator="refined") | _stationary_settings(model, white)
    settings |= Settings(hidden_nodes=len(found.hidden.kinds), hidden_kinds=found.hidden.kinds)
    settings |= Settings(stopped_short=bool(model and model.weight and model.far))
    if np.any(found.apart):
        apart = padded(np.asarray(found.apart, dtype=float))[order.graphs]
        settings |= Settings(fitted_apart=tuple(np.flatnonzero(apart).tolist()))
    covariances = independent_covariances(data)
    last = Round(graphs, lifting, 0.0, 0, 0.0)
    if model is not None:
        covariances[study.dependent] = model.covariances
        last = Round(graphs, lifting, -model.evidence, model.steps, model.weight * model.gap)
    modelled = order.restore(_as_measured(data, covariances))
    shown = pairs_without([table.absent for table in study.cleaned], data.nodes)
    measured = np.where(shown, order.restore(data.correlations), modelled)
    return Result(
        graphs=graphs,
        lifting=lifting,
        objective=last.objective,
        converged=last.gap < CONVERGED,
        history=(last,),
        settings=settings | study.settings,
        nodes=study.nodes,
        conditions=study.conditions,
        hidden_scores=hidden_scores,
        signs=(signs * seen * (probability > LIKELY)).astype(np.int8),
        probability=probability,
        hidden_edges=links(found.hidden.edges),
        _loadings=links(found.hidden.loadings),
        _change=np.minimum(change, change_bound(edges, seen)),
        _correlations=np.array([measured, modelled]) if model or white else None,
    )
