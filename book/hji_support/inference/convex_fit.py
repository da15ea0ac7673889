"""The paper's program on log C with fixed weights, which is `infer(refine=False)`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hji_support.covariance.statistics import SufficientStatistics
from hji_support.results.posterior import Study, covariances_of, lifting_of
from hji_support.results.record import Settings
from hji_support.results.result import Result
from hji_support.utils.linalg import TINY, unit_peak
from hji_support.utils.types import Array

# These weights suit log C at unit spread, which is the same for all signals.
GAMMA = 250.0
MU = 750.0  # Well above γ / √2, below which the lifting would be zero.
BETA = 9.0  # Shared among the other graphs.
DELTA = 0.015
TOLERANCE = 0.02  # Sampling moves the graphs by more than this does.
LOG_RIDGE = 0.003  # Times the mean variance. It keeps the logarithm of an eigenvalue in bounds.
STRONG = 0.3  # Of the largest edge. The fainter edges are mostly noise.
FAINT_LIFTING = 0.1  # A shorter column of P is noise, even if it is the longest.


def weights(graphs: int) -> Settings:
    """Return the weights for so many graphs."""
    return Settings(beta=BETA / graphs, gamma=GAMMA, mu=MU)


def _log_spectrum(C: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and the eigenvectors of log C, as `eigh` would."""
    values, vectors = np.linalg.eigh(C)
    return np.log(values.clip(0) + LOG_RIDGE), vectors


def _flattened(data: SufficientStatistics) -> Array:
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


def result(study: Study, solve: Callable[..., Result]) -> Result:
    """Solve the program, which assumes an adjacency and any filter, and report on it."""
    data = study.data
    order = study.order
    fit = solve(
        order.restore(_flattened(data)),
        **study.weights,
        eta=0,
        delta=DELTA,
        residual="norm",
        scale="degrees",
        tolerance=TOLERANCE,
    )
    graphs = unit_peak(fit.graphs) * study.dependent[order.graphs, None, None]
    lengths = np.linalg.norm(fit.lifting, axis=1).mean(axis=0)
    scores = lengths / max(lengths.max(), FAINT_LIFTING)
    C = order.restore(covariances_of(data))
    residual = _commutator_residual(C, data.samples[order.graphs], graphs)
    settings = Settings(estimator="general", shift="adjacency", explained=False, residual=residual)
    return Result(
        graphs=unit_peak(graphs * study.seen),
        lifting=lifting_of(C, graphs, scores),
        objective=fit.objective,
        converged=fit.converged,
        history=fit.history,
        settings=settings | study.settings,
        nodes=study.nodes,
        conditions=study.conditions,
        hidden_scores=scores,
        warnings=fit.warnings,
    )
