"""Every number that the estimator is tuned by, with its reason.

Numbers that only guard against rounding stand beside the code that needs them.
"""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The estimator's constants. Weights are in units of a typical edge, evidence in nats."""

    # The prior of the stationary model.
    degree: float = 3.3  # Of a start, which is better a little too sparse than too dense.
    most_degree: float = 6.0  # The learnt mean degree stays below this, so graphs stay sparse,
    sparse_density: float = 0.1  # though a large graph may always have this share of its pairs.
    levels: int = 3  # So many Gaussians of each sign make up the slab.
    spread: float = 0.25  # Of the logarithm of a weight, at a start.
    least_spread: float = 0.02  # Equal weights.
    most_spread: float = 0.6  # A fivefold range. Fainter edges count as misfit.
    keep: float = 0.8  # The chance that a graph keeps an edge of the base graph, at a start.
    pseudo_count: float = 10.0  # Each learnt rate begins as if so many pairs had shown it.
    gain_spread: float = 0.3  # Of a log gain: filters alone spread nodes' deviations this much.
    least_diagonal_spread: float = 1.0  # Any less, and a diagonal is slow to leave a constant.
    least_power: float = -1.2  # A monotone filter runs from just beyond a precision matrix
    most_power: float = 0.5  # to a filter with two taps.
    fewest_terms: int = 5  # The spectrum under a filter of three taps is a quartic.
    most_terms: int = 11  # Six taps. A longer filter is left to the arbitrary family.
    loading_cost: float = 2.0  # Of a driver's loading: twice what the best of chance would gain.
    term_cost: float = 3.0  # The Bayesian information criterion's, at a few hundred samples.

    # Expectation propagation.
    damping: float = 0.8  # The share of the way that a step moves the parameters,
    site_damping: float = 0.6  # and the sites. Whole steps would oscillate.
    trust_region: float = 0.45  # A step's squared length for each node, so that linearising holds.
    start_variance: float = 4.0  # Of the sites at a start, summed over a node's pairs,
    reheat_variance: float = 1.0  # and at a restart.
    hidden_variance: float = 0.15  # Of each site of a new hidden node.
    tempering: float = 1.5  # Times nodes per sample, by which few samples overstate the curvature.
    cooling: float = 2.0  # The dispersion falls by at most this in a step, lest a lucky fit freeze.
    reheating: float = 5.0  # A restarted fit weighs the data this many times more, for a trial.
    settled: float = 0.02  # A fit stops once its edges want to move by under this share.

    # The search.
    trial_steps: int = 3  # Each round of successive halving.
    steps: int = 14  # Enough for a fit to adapt to a move.
    horizon: float = 4.0  # Gains shrink, so all later ones seldom add up to this many of the last.
    plateau: float = 12.0  # Margins that a fit can still gain after it seems to have stalled.
    margin: float = 4.0  # The evidence that a move must gain, since evidence is approximate:
    margin_per_entry: float = 0.005  # more so, the more numbers the covariances hold.
    most_hidden: int = 12  # Each costs a fit of its own, and so many are rarely told apart.
    most_drivers: int = 3  # Likewise for drivers,
    nodes_per_driver: int = 5  # and one factor fits too many of the graphs on fewer nodes.
    near_misfit: float = 2.0  # Times the tempering power. Under it, further starts seldom help.
    large_misfit: float = 5.0  # A search that ends in the right graphs seldom leaves more.
    concentration: float = 0.72  # Of partial correlations. Filters that fall and rise give 0.5.
    strictness: tuple[float, ...] = (10.0, 3.0, 30.0)  # Of the commuting starts, round by round.
    balance_powers: tuple[float, ...] = (-1.0, 0.5)  # Their guesses at gains fail on other graphs.
    leniency: float = 0.4  # Multiplies that where gains are guessed, since they blur the data.
    pooling: float = 0.7  # The vote of the mean over all graphs on which pairs a start keeps.
    misfit_margin: float = 0.15  # Of χ², allowed for the approximations, besides
    misfit_deviations: float = 4.0  # this many of its standard deviations.

    # The model-free route. Strengths are in units of a node's strongest pair.
    ridge: float = 0.15  # Times nodes per sample. It offsets the bias of the smallest eigenvalues.
    slab: float = 0.5  # The size of whatever is not zero: an edge, a link or a departure.
    screen: float = 0.2  # A fainter pair is left out of the regressions.
    departures: float = 0.02  # The share of pairs in which a graph is expected to differ.
    cut: float = 0.5  # An edge is a pair above this strength,
    blur: float = 0.12  # give or take this, at which the chances match known wirings.

    # Its hidden nodes.
    hidden_ridge: float = 0.05  # Less than `ridge`, since a ridge blurs a part of low rank.
    tree_degree: float = 2.0  # Beside a hidden node, we expect a graph as sparse as a tree.
    strong_evidence: float = 2.3  # Odds of ten to one, which Jeffreys calls strong.
    hub_cosine: float = 0.6  # Between edges and correlations. Hubs give about 0.75, drivers 0.4.
    possible: float = 0.25  # The chance that a hidden node is real, if edges could imitate it.

    # The choice between the two.
    sure: float = 0.9  # A doubtful fit must hold the model-free edges this likely,
    agreement: float = 0.95  # or at least this share of them.
    clear_spreads: tuple[float, float] = (0.33, 0.45)  # The fit's weight falls from 1 to 0.
    clear_lead: float = 0.7  # For each entry. Polynomial filters give 1 to 3, measured signals 0.3.


TUNING = Tuning()
