"""Fitting one stationary model by expectation propagation."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.statistics import SufficientStatistics
from hji_support.estimate import LOADING_COST
from hji_support.stationary.cavity import Gaussians, gaussian_posterior
from hji_support.stationary.likelihood import Noise, degrees_of_freedom, linearise
from hji_support.stationary.model import Model, Parameters
from hji_support.stationary.spectral_response import TERM_COST
from hji_support.stationary.spike_and_slab import FIRST_SPREAD, Prior, Tilted, tilt
from hji_support.utils.linalg import pair_count
from hji_support.utils.types import Array, Mask

DAMPING = 0.8  # The share of the way that a step moves the parameters,
SITE_DAMPING = 0.6  # and the sites. Whole steps would oscillate.
TRUST_REGION = 0.45  # A step's squared length for each node, within which linearising holds.
TEMPERING = 1.5  # Times nodes per sample, by which few samples overstate the curvature.
SETTLED = 0.02  # A fit may stop once its edges want to move by under this share.
MISFIT_MARGIN = 0.15  # Of χ², allowed for our approximations, besides
MISFIT_DEVIATIONS = 4.0  # this many of its standard deviations.
NEAR_MISFIT = 2.0  # Times the tempering power. Under it, further starts seldom help.
LONGEST_DIAGONAL_MOVE = 2.0  # Beyond these two, linearising misleads.
LONGEST_GAIN_MOVE = 0.3
MOST_RESCALING = 1.25  # A step brings the typical edge back towards 1 by at most this factor.
SLOW_PACE = 0.5  # Of a fit that will not settle at the usual one.
SHARPEST_SITE = 1e4  # Times the data's precision. Sharper sites only cost accuracy in rounding.


class Outcome(NamedTuple):
    """What a step found at a fit's parameters."""

    cavities: Gaussians
    edges: Tilted
    evidence: float  # The log marginal likelihood, by which models are compared.
    log_likelihood: float
    misfit: Array
    covariances: Array
    gap: float  # The share by which the edges still want to move.
    loadings: Array  # (K, drivers, O), or 0 in a graph where a driver earns too little.


class Structure(NamedTuple):
    """What a move of the search may change, and a step may not."""

    model: Model
    hidden: int
    drivers: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Fit:
    """A model and the state of its iteration."""

    data: SufficientStatistics
    model: Model
    at: Parameters
    sites: Gaussians
    prior: Prior
    fitted: Array  # (K,), the effective number of parameters.
    drivers: NDArray[np.intp]  # (K,), how many each graph has.
    coefficients: Array | None = None  # The filter's.
    noise: Noise | None = None
    complexity: float = np.inf  # Of the edges in `at`. It is unknown until a step has set them.
    gain: float = np.inf  # By the last step. It is unknown until two have passed.
    pace: float = 1.0  # Multiplies the damping.
    steps: int = 0
    last: Outcome | None = None

    @property
    def outcome(self) -> Outcome:
        """What the last step found."""
        assert self.last is not None
        return self.last

    @property
    def hidden(self) -> int:
        """The number of hidden nodes."""
        return len(self.prior.hidden)

    @property
    def flexible(self) -> bool:
        """Whether the filter may fall and rise again."""
        return self.model.filter != "monotone"

    @property
    def structure(self) -> Structure:
        """The model, and how many hidden nodes and drivers it has."""
        return Structure(self.model, self.hidden, tuple(self.drivers))

    @property
    def missed(self) -> Mask:
        """Which graphs have more residual than sampling alone would leave, by a χ² test."""
        deviation = np.sqrt(2 / degrees_of_freedom(self.data, self.fitted))
        limit = 1 + MISFIT_MARGIN + MISFIT_DEVIATIONS * deviation
        return ~(self.outcome.misfit < limit)

    @property
    def explains(self) -> bool:
        """Whether the fit misses no graph."""
        return not self.missed.any()

    @property
    def heterogeneity(self) -> float:
        """Higgins and Thompson's I²: the share of the residual that sampling does not explain."""
        return 1 - 1 / max(self.outcome.misfit.mean() / (1 + MISFIT_MARGIN), 1)

    @property
    def blurred(self) -> bool:
        """Whether the weights have spread out since the start, as those of a wrong graph do."""
        return self.prior.spread > FIRST_SPREAD

    @property
    def suspect(self) -> bool:
        """Whether gains, a diagonal or uneven weights could be making up for a mistake."""
        return self.model.per_node or self.prior.spread > FIRST_SPREAD / 2

    @property
    def near(self) -> bool:
        """Whether the misfit is small. In a short table, even a wrong model's is fairly small."""
        misfit = np.mean(self.outcome.misfit / tempering(self.data))
        return self.explains or bool(misfit < NEAR_MISFIT)


def tempering(data: SufficientStatistics) -> Array:
    """Return the power of each graph's likelihood. A model overrates a short table."""
    return 1 / (1 + TEMPERING * data.nodes / data.samples)


def _updated_sites(old: Gaussians, cavities: Gaussians, edges: Tilted, share: float) -> Gaussians:
    """Move towards the Gaussians that, times the cavities, have the tilted moments.

    An edge that is torn between two values gets a site no vaguer than a typical weight.
    """
    precision = 1 / edges.variance - 1 / cavities.variance
    variance = 1 / precision.clip(1, SHARPEST_SITE * (1 + 1 / cavities.variance))
    mean = edges.mean + (edges.mean - cavities.mean) * variance / cavities.variance
    return Gaussians(
        mean=old.mean + share * (mean - old.mean),
        variance=old.variance + share * (variance - old.variance),
    )


def _gain(fit: Fit, evidence: float, log_likelihood: float) -> float:
    """Return what a step has gained in evidence or, while that is unknown, in likelihood."""
    if not np.isfinite(evidence):
        return np.inf
    if np.isfinite(fit.outcome.evidence):
        return evidence - fit.outcome.evidence
    return log_likelihood - fit.outcome.log_likelihood


def step(fit: Fit, heat: float = 1.0) -> Fit:
    """Linearise, find the cavities, apply the prior, and move part of the way.

    With `heat`, the data weigh that many times more than the misfit warrants.
    """
    data = fit.data
    at = fit.at
    line = linearise(data, fit.model, at, fit.drivers, fit.fitted, fit.coefficients, fit.noise)
    information = np.minimum(heat * line.information, data.samples / 2)
    line = line._replace(information=information * tempering(data))
    posterior = gaussian_posterior(fit.model, at, fit.sites, line)
    edges = tilt(fit.prior, posterior.cavities, data.nodes, data.told)

    terms = line.filter.tangent.any(axis=1).sum(axis=1)
    complexity = fit.complexity + posterior.complexity + TERM_COST * terms.sum()
    # A driver that earns less than its loadings cost is as good as left out of that graph.
    price = LOADING_COST * data.nodes
    earned = information[:, None] * line.drivers.gains
    complexity += np.minimum(earned, price).sum()
    loadings = line.drivers.loadings * (earned > price)[..., None]
    move = edges.mean - at.edges
    observed = slice(pair_count(data.nodes))
    gap = np.linalg.norm(move[:, observed]) / np.linalg.norm(at.edges[:, observed]).clip(1)
    evidence = line.log_likelihood - complexity

    # Near the answer, a gap that grows is an oscillation, so the steps become shorter.
    swings = np.isfinite(evidence) and fit.explains and gap > max(fit.outcome.gap, SETTLED)
    pace = SLOW_PACE if swings else fit.pace
    sites = _updated_sites(fit.sites, posterior.cavities, edges, pace * SITE_DAMPING)
    length = np.linalg.norm(move, axis=1, keepdims=True) / np.sqrt(TRUST_REGION * data.nodes)
    share = pace * DAMPING / length.clip(1)
    unit = edges.typical.clip(1 / MOST_RESCALING, MOST_RESCALING)[:, None] ** pace
    diagonal_move = posterior.diagonal_move.clip(-LONGEST_DIAGONAL_MOVE, LONGEST_DIAGONAL_MOVE)
    gain_move = posterior.gain_move.clip(-LONGEST_GAIN_MOVE, LONGEST_GAIN_MOVE)
    return dataclasses.replace(
        fit,
        at=Parameters(
            edges=(at.edges + share * move) / unit,
            diagonal=(at.diagonal + share * diagonal_move) / unit,
            log_gains=at.log_gains + share * gain_move,
        ),
        sites=Gaussians(sites.mean / unit, sites.variance / unit**2),
        prior=edges.prior,
        fitted=posterior.fitted + terms + fit.drivers * data.nodes,
        coefficients=line.filter.coefficients,
        noise=line.noise,
        complexity=edges.complexity,
        gain=_gain(fit, evidence, line.log_likelihood),
        pace=pace,
        steps=fit.steps + 1,
        last=Outcome(
            cavities=posterior.cavities,
            edges=edges,
            evidence=evidence,
            log_likelihood=line.log_likelihood,
            misfit=line.misfit,
            covariances=line.covariances,
            gap=float(gap),
            loadings=loadings,
        ),
    )
