"""The spike-and-slab prior on the edges, their tilted moments, and empirical Bayes.

In a base graph, a pair has no edge (the spike) or one of a few signed weights (the slab). Each
graph keeps, redraws or drops each base edge, and may add edges of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hji_support.stationary.cavity import Gaussians
from hji_support.utils.linalg import TINY, pair_count, to_pairs
from hji_support.utils.types import Array

# Weights are in units of a typical edge.
FIRST_DEGREE = 3.3  # Of a start, which is better a little too sparse than too dense.
MOST_DEGREE = 6.0  # The learnt mean degree stays below this, so that graphs stay sparse,
SPARSE_DENSITY = 0.1  # though a large graph may always have this share of its pairs.
FIRST_SPREAD = 0.25  # Of the logarithm of a weight: midway between the next two.
LEAST_SPREAD = 0.02  # Equal weights.
MOST_SPREAD = 0.6  # A fivefold range. Fainter edges count as misfit.
FIRST_KEEP = 0.8  # The chance that a related graph keeps an edge of the base graph.
PSEUDO_COUNT = 10.0  # Each learnt rate begins as if so many pairs had shown it.
LEVEL_COUNT = 3  # The fewest Gaussians of each sign that make a slab with no gap in it.

# The slab's levels have a mean of 0 and a variance of 1, in spreads of the log weight.
LEVELS = np.linspace(-1, 1, LEVEL_COUNT)
LEVELS /= LEVELS.std()
LEVEL_WIDTH = (LEVELS[1] - LEVELS[0]) / 2  # So that neighbouring levels blend.
FIRST_FATE = np.array([[FIRST_KEEP], [(1 - FIRST_KEEP) / 2], [(1 - FIRST_KEEP) / 2]])
LEAST_SIGN = 1e-3  # Neither sign is ever ruled out.
LEAST_LOG = -200.0  # Less likely than this is as good as impossible, and must not underflow.
LEAST_VARIANCE = 1e-14  # What rounding leaves of a difference of squares.


class Prior(NamedTuple):
    """The prior's few numbers, all learnt from the data."""

    density: float  # The chance of an edge between observed nodes in the base graph,
    hidden: tuple[float, ...]  # and from each hidden node.
    spread: float  # Of the logarithm of a weight.
    negative: float  # The share of negative edges.
    fate: Array  # (3, K), the chances that each graph keeps, redraws or drops a base edge.
    birth: Array  # (K,), the chance that it adds an edge where the base has none.


class Tilted(NamedTuple):
    """Each edge's cavity times its prior, (K, pairs), and what follows from them all."""

    mean: Array
    variance: Array
    present: Array  # The chance that it is an edge,
    negative: Array  # and that it is a negative one.
    typical: Array  # (K,), the mean weight of an edge.
    complexity: float  # Minus the log Occam factor of the edges.
    prior: Prior  # As learnt from these.


def first_prior(graphs: int, nodes: int, negative: float) -> Prior:
    """Return the prior from which a fit starts, given the start's share of negative edges."""
    density = min(FIRST_DEGREE / nodes, 0.5)
    fate = np.repeat(FIRST_FATE, graphs, axis=1)
    negative = float(np.clip(negative, 1 / pair_count(nodes + 2), 1 - 1 / pair_count(nodes + 2)))
    return Prior(density, (), FIRST_SPREAD, negative, fate, density * fate[2])


def _learn_densities(prior: Prior, in_base: Array, observed: int) -> Prior:
    """Count the base graph's edges: those between observed nodes, then each hidden node's."""
    most = np.clip(MOST_DEGREE / observed, SPARSE_DENSITY, 0.6)
    density = float(np.clip(in_base[: pair_count(observed)].mean(), 1 / observed, most))
    hidden = []
    for node in range(observed, observed + len(prior.hidden)):
        edges = in_base[pair_count(node) : pair_count(node + 1)].sum()
        hidden.append((edges + PSEUDO_COUNT * density) / (node + PSEUDO_COUNT))
    return prior._replace(density=density, hidden=tuple(hidden))


def tilt(prior: Prior, cavities: Gaussians, observed: int, known: Array | None = None) -> Tilted:
    """Apply Bayes' rule to each pair, in all graphs at once, and take one EM step on the prior.

    Arrays with three axes run over levels, graphs and pairs. What is `known`, (K, O, O), rules
    out the spike or the slab.
    """
    seen, noise = cavities
    keep, redraw, drop = prior.fate[..., None]
    birth = prior.birth[:, None]
    sizes = np.exp(prior.spread * (LEVELS - prior.spread / 2))
    levels = np.concatenate([sizes, -sizes])[:, None, None]
    width = (LEVEL_WIDTH * prior.spread * levels) ** 2
    shares = np.repeat([1 - prior.negative, prior.negative], len(sizes))[:, None] / len(sizes)
    counts = [pair_count(observed), *range(observed, observed + len(prior.hidden))]
    densities = np.repeat([prior.density, *prior.hidden], counts)

    # How likely is the cavity's mean, if the pair has each level, or no edge?
    total = noise + width
    shrinkage = noise / total
    offsets = levels - seen
    log_level = (np.log(shrinkage) - offsets**2 / total) / 2
    log_none = -(seen**2) / noise / 2
    if known is not None:
        pairs = slice(pair_count(observed))
        log_level[:, :, pairs][:, to_pairs(known) == 0] = -np.inf
        log_none[:, pairs][to_pairs(known) == 1] = -np.inf
    peak = np.maximum(log_level.max(axis=0), log_none)
    if_level = np.exp(np.maximum(log_level - peak, LEAST_LOG))
    if_none = np.exp(np.maximum(log_none - peak, LEAST_LOG))
    if_drawn = shares[:, None] * if_level
    if_edge = if_drawn.sum(axis=0)

    # And if the base graph has each level, or no edge? All graphs then vote on the base.
    if_kept = keep * if_level
    if_base = if_kept + (redraw * if_edge + drop * if_none)
    if_empty = birth * if_edge + (1 - birth) * if_none
    log_base = np.log(if_base).sum(axis=1) + np.log(shares) + np.log(densities)
    log_empty = np.log(if_empty).sum(axis=0) + np.log1p(-densities)
    top = np.maximum(log_base.max(axis=0), log_empty)
    base = np.exp(np.maximum(log_base - top, LEAST_LOG))
    empty = np.exp(np.maximum(log_empty - top, LEAST_LOG))
    marginal = base.sum(axis=0) + empty
    base /= marginal
    empty /= marginal

    # Back to each graph: the chance of each way in which it can come by each level.
    from_base = base[:, None] / if_base
    from_any_base = from_base.sum(axis=0)
    from_empty = empty / if_empty
    kept = from_base * if_kept
    chance = kept + if_drawn * (redraw * from_any_base + birth * from_empty)
    means = seen + shrinkage * offsets
    weighted = chance * means
    mean = weighted.sum(axis=0)
    square = (chance * shrinkage * width + weighted * means).sum(axis=0)
    size = abs(weighted).sum(axis=(0, 2))
    present = chance.sum(axis=0)
    negative = chance[len(sizes) :].sum(axis=0)

    # Learn the prior.
    count = present.sum() + TINY
    redrawn = redraw[:, 0] * np.vecdot(from_any_base, if_edge)
    dropped = drop[:, 0] * np.vecdot(from_any_base, if_none)
    fates = PSEUDO_COUNT * FIRST_FATE + [kept.sum(axis=(0, 2)), redrawn, dropped]
    births = PSEUDO_COUNT * FIRST_FATE[2] + prior.birth * np.vecdot(from_empty, if_edge)
    scatter = max(square.sum() - 2 * size.sum() + count, 0) / count
    spread = np.sqrt(scatter / (1 + LEVEL_WIDTH**2))
    learnt = _learn_densities(prior, 1 - empty, observed)._replace(
        spread=min(max(spread, LEAST_SPREAD), MOST_SPREAD),
        negative=min(max(negative.sum() / count, LEAST_SIGN), 1 - LEAST_SIGN),
        fate=fates / fates.sum(axis=0),
        birth=births / (empty.sum() + PSEUDO_COUNT),
    )
    log_marginal = (top + np.log(marginal)).sum() + peak.sum()
    return Tilted(
        mean=mean,
        variance=np.maximum(square - mean**2, LEAST_VARIANCE),
        present=np.minimum(present, 1),
        negative=np.minimum(negative, 1),
        typical=(size + 1) / (present.sum(axis=1) + 1),
        complexity=float(-log_marginal - ((seen - mean) ** 2 / noise).sum() / 2),
        prior=learnt,
    )
