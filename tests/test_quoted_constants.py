"""The estimator chapter quotes the library's constants, and may not import them to check."""

import re
from pathlib import Path

import nbformat
import numpy as np
import pytest

from hji_support import (
    cleaning,
    doubts,
    filters,
    memory,
    messages,
    model,
    moments,
    prior,
    propagation,
    search,
    starts,
)

CHAPTER = nbformat.read(Path(__file__).parents[1] / "book/estimator.ipynb", 4)
PROSE = " ".join(
    word for cell in CHAPTER.cells if cell.cell_type == "markdown" for word in cell.source.split()
)
WORDS = {0.5: "half", 2: "two", 3: "three", 4: "four", 5: "five", 11: "eleven", 1e6: "a million"}


def spelt(number):
    """Return a number as the chapter spells it. Any other stays in digits, and is not found."""
    return WORDS.get(number, str(number))


def quotes(phrase):
    """Say whether the prose has this phrase, with no digit to continue it at either end."""
    return re.search(rf"(?<![\d.]){re.escape(phrase)}(?!\.?\d)", PROSE) is not None


KEEP, REDRAW, DROP = prior.FIRST_FATE.ravel()
WEIGHT_RANGE = np.exp(prior.SPREADS[1] * np.ptp(prior.QUANTILES))

PHRASES = [
    # The derivation.
    f"| {filters.FEWEST_TERMS} to {filters.MOST_TERMS} |",
    f"one of {spelt(len(prior.QUANTILES))} sizes",
    rf"+ {filters.TAP_COST:g} \times \text{{the number of coefficients}}",
    rf"B \leftarrow B + {starts.RELAXATION:g}",
    f"at least {search.MARGIN:g} nats in `hji.infer`",
    rf"\qquad q = -\tfrac1{-1 / search.LOOSE_POWER:g}",
    # The search and the cleaning.
    f"{spelt(len(model.SHIFTS)).capitalize()} shifts, {spelt(len(filters.FILTERS))} families",
    f"saves at least {search.MARGIN:g} nats and at least {100 * search.MARGIN_SHARE:g}%",
    f"take {search.PROBE_STEPS} steps as an adjacency",
    f"misfit is under {search.PROMISING_MISFIT:g}",
    f"by {spelt(len(search.RECIPES[0]))} recipes",
    f"Take {search.PROBE_STEPS} steps from each",
    f"stays above {search.NEARLY:g}, try up to {spelt(len(search.RECIPES) - 1)} more rounds",
    f"there are over {search.FEW_NODES} nodes",
    f"needs {search.LOOSE_SAMPLES} samples for each node",
    f"up to {search.FINAL_STEPS} steps of {spelt(search.FINAL_PACE)} the length",
    f"a handicap of {100 * (search.HANDICAP - 1):g}%",
    f"fewer than {cleaning.FEWEST_ROWS} rows",
    # The assumptions.
    f"more than {spelt(model.EXACT_SAMPLES)} samples",
    "learnt between {:g} and about {:g}".format(*prior.DEGREES),
    "held between {:g} and {:g}".format(*prior.DENSITIES),
    "looser above {:g} nodes and tighter below {:g}".format(
        *(prior.DEGREES[1] / density for density in prior.DENSITIES)
    ),
    "a weight is learnt between {:g} and {:g}".format(*prior.SPREADS),
    f"about a {spelt(round(WEIGHT_RANGE))}fold range",
    f"a prior spread of {messages.GAIN_SPREAD:g}",
    "from {:g} to {:g} typical edges".format(*messages.DIAGONAL_SPREADS),
    f"at most {search.MOST_HIDDEN}, and at most {100 * search.HIDDEN_SHARE:g}%",
    "$q$ between ${:g}$ and ${:g}$".format(*filters.POWERS),
    f"at least {spelt(filters.FEWEST_TERMS)} terms",
    f"and at most {spelt(filters.MOST_TERMS)}",
    f"fewer than {search.POLYNOMIAL_NODES} nodes",
    # The two tables.
    f"the level $10^{{{np.log10(moments.LEVEL):g}}}$ | `LEVEL`",
    f"by less than {propagation.MISFIT_DEVIATIONS:g} standard deviations",
    f"| {filters.TAP_COST:g} nats, from the information criterion",
    f"About {memory.SIGNIFICANT:g} standard errors | `SIGNIFICANT`",
    f"| {cleaning.OUT_OF_LINE:g} standard deviations from its prediction",
    f"or {cleaning.FAR_OUT:g} from its median",
    f"| {KEEP:g}, {REDRAW:g} and {DROP:g}, with the weight of {prior.FATE_COUNT} edges",
    f"| {starts.START_DEGREE:g} and {starts.POOLING:g} | `START_DEGREE`",
    f"| {propagation.MOVE_SHARE:g} and {propagation.SITE_SHARE:g} | `MOVE_SHARE`",
    f"| {search.MARGIN:g} nats and {100 * search.MARGIN_SHARE:g}% | `MARGIN`",
    f"| {propagation.MISFIT_MARGIN:g} | `MISFIT_MARGIN`",
    f"A share of {search.SPARSE_INVERSE:g}, and a factor of {search.HANDICAP:g}",
    f"| ${search.LOOSE_POWER:g}$ | `LOOSE_POWER`",
    f"Over {memory.MILD:g} of the rows count",
    f"an F-score under {doubts.UNSURE:g}",
    f"Under {doubts.POOR_FIT:g} of the dependence",
    f"under {doubts.CLOSE_FIT:g}, or a misfit above {doubts.LOST:g}",
]


@pytest.mark.parametrize("phrase", PHRASES)
def test_the_chapter_quotes_the_library(phrase):
    assert quotes(phrase), f"book/estimator.ipynb should say: {phrase}"


def test_part_of_a_number_is_no_quotation():
    phrase = f"A share of {search.SPARSE_INVERSE:g}"
    assert quotes(phrase)
    assert not quotes(phrase[:-1])
