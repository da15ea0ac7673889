"""The middle of `infer`: statistics, an estimate by each route, their average, and a result."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from hji_support.covariance import independence, statistics
from hji_support.covariance.cleaning import Cleaned
from hji_support.covariance.completion import complete
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.estimate import LIKELY, Estimate, nothing
from hji_support.inference import averaging, convex_fit
from hji_support.model_free import route as model_free
from hji_support.results import posterior
from hji_support.results.result import Result
from hji_support.stationary import route as stationary
from hji_support.utils.resources import blas
from hji_support.utils.types import Array, Mask

SHARING_COST = 2.0  # Nats for each node of an odd table. Edges that are truly shared earn more.
SURE_EDGE = 0.99  # The data contradict a known 0 above this chance,
SURE_GAP = 1e-4  # and a known 1 only below this, since a true edge may be faint.


def estimate(data: SufficientStatistics, shifts: tuple[str, ...]) -> Estimate:
    """Take the model-free route and, if there are shifts to try and edges to explain, the other.

    A model learns little from a table that it misses, and lends it the others' edges. So such
    tables are fitted apart too, and the evidence decides.
    """
    free = model_free.estimate(data)
    if not shifts or not free.edges.weights.any():
        return free
    together = averaging.choose(stationary.estimate(data, shifts, free), free)
    assert together.description is not None
    is_odd = together.description.odd
    if not is_odd.any():
        return together
    usual = estimate(statistics.select(data, ~is_odd), shifts)
    odd = estimate(statistics.select(data, is_odd), shifts)
    if usual.description is None or odd.description is None:
        return together
    lead = together.evidence - usual.evidence - odd.evidence
    # Without a model nothing is gained apart, since the other route learns how much to share.
    modelled = max(usual.description.weight, odd.description.weight) > LIKELY
    if modelled and lead < SHARING_COST * data.nodes * is_odd.sum():
        return averaging.joined(usual, odd, is_odd)
    return together


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The user's names and choices, which stay the same from one resample to the next."""

    nodes: tuple[Any, ...]
    conditions: tuple[Any, ...]
    shifts: tuple[str, ...]
    standardize: bool
    known: Array | None  # (K, O, O)
    solve: Callable[..., Result] | None  # If it is given, only the convex program is solved.

    def fit(self, cleaned: list[Cleaned]) -> Result:
        """Fit graphs to cleaned covariances."""
        with blas().limit(limits=1):
            whole = complete(cleaned)
            data, order = statistics.sufficient_statistics(whole, self.standardize, self.known)
            dependent = independence.dependent(data)
            weights = convex_fit.weights(data.count)
            study = posterior.Study(
                self.nodes, self.conditions, cleaned, data, order, dependent, weights
            )
            if self.solve is not None:
                return convex_fit.result(study, self.solve)
            if not dependent.any():
                return posterior.result(study, nothing(data.nodes))
            found = estimate(statistics.select(data, dependent), self.shifts)
            return posterior.result(study, found)

    def contradictions(self, cleaned: list[Cleaned]) -> Mask | None:
        """Return the (K, O, O) known pairs of which the data alone are sure of the opposite."""
        if self.known is None:
            return None
        blind = dataclasses.replace(self, known=None).fit(cleaned)
        assert blind.probability is not None
        present = (self.known == 0) & (blind.probability > SURE_EDGE)
        return present | ((self.known == 1) & (blind.probability < SURE_GAP))
