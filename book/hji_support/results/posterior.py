"""From a fit to what a user is told: a `Result`, in the user's order and names."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hji_support.bayes.expectation_propagation import Fit
from hji_support.bayes.model import EdgePosterior
from hji_support.bayes.spectral_response import FILTERS
from hji_support.convex.problem import Round
from hji_support.covariance.cleaning import Cleaned
from hji_support.covariance.independence import independent_covariances
from hji_support.covariance.statistics import Order, SufficientStatistics
from hji_support.results import coverage
from hji_support.results.hidden_nodes import HiddenNodes
from hji_support.results.record import LIKELY, Settings, pairs_without
from hji_support.results.result import Result
from hji_support.utils.linalg import (
    TINY,
    correlations_of,
    diagonals,
    pair_count,
    to_matrices,
    unit_peak,
)
from hji_support.utils.types import Array, Mask

CONVERGED = 0.1  # A last step that moves the edges by under this share changes few of them.
FIT_RIDGE = 0.05  # Times the typical eigenvalue, so that `fit` ignores nearly empty directions.
NEAR_PRECISION = -0.75  # Below this power, gains and an adjacency make a precision matrix.
FEW_NEGATIVE = 0.05  # With no more than this share of one sign, a graph is taken as unsigned.
LOG_RIDGE = 0.003  # Times the mean variance. It keeps the logarithm of an eigenvalue in bounds.
STRONG = 0.3  # Of the largest edge. A convex fit's fainter edges are mostly noise.
FAINT_LIFTING = 0.1  # A shorter column of P is noise, even if it is the longest.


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


def _log_spectrum(C: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and the eigenvectors of log C, as `eigh` would."""
    values, vectors = np.linalg.eigh(C)
    return np.log(values.clip(0) + LOG_RIDGE), vectors


def flattened(data: SufficientStatistics) -> Array:
    """Return log C, scaled so that its eigenvalues have a standard deviation of 1."""
    logs, vectors = _log_spectrum(covariances_of(data))
    logs /= logs.std(axis=1, keepdims=True).clip(LOG_RIDGE**2)
    return vectors * logs[:, None] @ vectors.mT


def _commutator_residual(C: Array, samples: Array, graphs: Array) -> float:
    """Return how far the strong edges are from commuting with log C, beyond sampling noise.

    It is 0 for stationary signals with no hidden node, and near 1 for an unrelated graph.
    """
    logs, vectors = _log_spectrum(C)
    S = graphs * (graphs > STRONG)
    half = vectors * logs[:, None] @ vectors.mT @ S
    shares = ((half - half.mT) ** 2).sum(axis=(1, 2)) / ((S**2).sum(axis=(1, 2)) + TINY) / 2
    excess = (shares - C.shape[1] / samples).clip(0)
    return round(float((excess / logs.var(axis=1).clip(TINY)).max()), 3)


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


def observed_edges(fit: Fit) -> EdgePosterior:
    """Return what a stationary fit concludes of the observed pairs."""
    edges = fit.outcome.edges
    observed = slice(pair_count(fit.data.nodes))
    negative = edges.negative[:, observed]
    positive = (edges.present[:, observed] - negative).clip(0)
    if _orientation(fit) < 0:
        positive, negative = negative, positive
    weights = edges.mean[:, observed] * _orientation(fit)
    return EdgePosterior(weights, positive, negative)


def _stationary_settings(fit: Fit | None, weight: float, chosen: bool) -> Settings:
    """Describe the stationary fit, if any. Its shift was `chosen` by the search or by the user."""
    if fit is None:
        settings = Settings(shift="none", filter="none", gains=False, explained=bool(weight))
        return settings | Settings(fit=weight, residual=1 - weight, stationary_weight=weight)
    share = _share_explained(fit.data, fit.outcome.covariances)
    return {
        "shift": _shift_name(fit) if chosen else fit.model.shift,
        "filter": _filter_name(fit),
        "gains": fit.model.gains,
        "explained": fit.explains,
        "residual": round(1 - share, 3),
        "fit": round(share, 3),
        "misfit": round(float(fit.outcome.misfit.max()), 2),
        "stationary_weight": round(weight, 2),
    }


class Findings(NamedTuple):
    """What was found in the tables that show dependence, in the order of their statistics."""

    edges: EdgePosterior
    checks: list[EdgePosterior]  # A difference is no surer than in any of these.
    hidden: HiddenNodes
    fit: Fit | None  # The stationary one,
    weight: float  # and its weight in the edges.
    doubtful: bool = False  # Whether the search for it may have stopped short.


def nothing(nodes: int) -> Findings:
    """Return the findings in no table at all."""
    pairs = np.zeros((0, pair_count(nodes)))
    edges = EdgePosterior(pairs, pairs, pairs)
    hidden = HiddenNodes(np.zeros((0, 0, nodes)), np.zeros(nodes), ())
    return Findings(edges, [edges], hidden, None, 1.0)


def _lifting(C: Array, weights: Array, hidden_scores: Array) -> Array:
    """Return the P whose columns at the hidden nodes' neighbours absorb the commutator."""
    near = hidden_scores > 0.5
    return (weights @ C - C @ weights) * near / (1 + near[:, None])


def _as_measured(data: SufficientStatistics, covariances: Array) -> Array:
    """Return a model's correlations, after any fixing of the row sums that the data had."""
    if data.basis is not None:
        ridge = LOG_RIDGE**2 * np.eye(data.nodes)
        seen = data.correlations @ data.inverse(data.correlations + ridge)
        covariances = seen @ covariances @ seen.mT
    return correlations_of(covariances)


def refined_result(study: Study, found: Findings, chosen: bool) -> Result:
    """Put the findings in the user's order, and claim nothing of what was not seen."""
    data, order, seen, fit = study.data, study.order, study.seen, found.fit

    def padded(values: Array) -> Array:
        whole = np.zeros((data.count, *values.shape[1:]))
        whole[study.dependent] = values
        return whole

    def restored(pairs: Array) -> Array:
        return order.restore(to_matrices(padded(pairs)))

    def corrected(edges: EdgePosterior) -> coverage.Chances:
        positive, negative = restored(edges.positive), restored(edges.negative)
        return coverage.corrected(positive, negative, study.cleaned, seen)

    weights = restored(found.edges.weights)
    probability = corrected(found.edges).edge
    change = np.min([corrected(edges).change for edges in found.checks], axis=0)
    graphs = unit_peak(abs(weights) * seen)
    hidden_scores = found.hidden.scores[order.nodes]
    hidden_edges = padded(found.hidden.edges)[order.graphs][:, :, order.nodes]
    lifting = _lifting(
        order.restore(covariances_of(data)), graphs * np.sign(weights), hidden_scores
    )
    settings = Settings(estimator="refined") | _stationary_settings(fit, found.weight, chosen)
    settings |= Settings(hidden_nodes=len(found.hidden.kinds), hidden_kinds=found.hidden.kinds)
    settings |= Settings(stopped_short=found.doubtful and found.weight > 0)
    covariances = independent_covariances(data)
    last = Round(graphs, lifting, 0.0, 0, 0.0)
    if fit is not None:
        covariances[study.dependent] = fit.outcome.covariances
        gap = found.weight * fit.outcome.gap
        last = Round(graphs, lifting, -fit.outcome.evidence, fit.steps, gap)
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
        signs=(np.sign(weights) * seen * (probability > LIKELY)).astype(np.int8),
        probability=probability,
        hidden_edges=hidden_edges * seen.any(axis=1, keepdims=True),
        _change=change,
        _correlations=np.array([measured, modelled]) if fit or found.weight else None,
    )


def convex_result(study: Study, fit: Result) -> Result:
    """Report what `solve` found from the `flattened` covariances, in the user's order."""
    data, order = study.data, study.order
    graphs = unit_peak(fit.graphs) * study.dependent[order.graphs, None, None]
    lengths = np.linalg.norm(fit.lifting, axis=1).mean(axis=0)
    scores = lengths / max(lengths.max(), FAINT_LIFTING)
    C = order.restore(covariances_of(data))
    residual = _commutator_residual(C, data.samples[order.graphs], graphs)
    settings = Settings(estimator="general", shift="adjacency", explained=False, residual=residual)
    return Result(
        graphs=unit_peak(graphs * study.seen),
        lifting=_lifting(C, graphs, scores),
        objective=fit.objective,
        converged=fit.converged,
        history=fit.history,
        settings=settings | study.settings,
        nodes=study.nodes,
        conditions=study.conditions,
        hidden_scores=scores,
        warnings=fit.warnings,
    )
