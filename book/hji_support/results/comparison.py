"""All of `compare`: partial correlations, tested by the delete-a-group jackknife.

Rows that may depend on each other are left out together, and the covariance is estimated afresh.
So the standard errors allow for gaps, covariates and heavy tails, with no formula for any.
"""

from __future__ import annotations

import dataclasses
import itertools
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance import marginals, prewhitening, tails
from hji_support.covariance.cleaning import CONSTANT_SUM, Transformed, transform
from hji_support.covariance.gaps import expectation_maximisation
from hji_support.covariance.regression import Design
from hji_support.plotting.drawing import COLORS, INK, add_legend, panel_grid
from hji_support.plotting.fonts import lettering
from hji_support.tables.alignment import Named, Tables
from hji_support.tables.conversion import some
from hji_support.tables.labels import distinct_spellings, name_column
from hji_support.tables.quality import data_warnings
from hji_support.utils.libraries import pd, plt
from hji_support.utils.linalg import (
    ROUNDING,
    TINY,
    correlations_of,
    outer,
    pair_indices,
    to_pairs,
    varying,
)
from hji_support.utils.types import Array, Mask
from hji_support.utils.validation import choose, require

LEVEL = 0.05  # Of the tests, and what the intervals leave out.
GROUPS = 50  # Each costs an estimate. So many give a standard error to within a tenth.
FEWEST_GROUPS = 4  # With fewer, Student's t is too wide to find anything.
MEMORIES = 8  # A stretch is this many times as long as the rows' memory, so its ends matter little.
SPARE_ROWS = 10  # Independent ones beyond the nodes. With fewer, Fisher's z is far from Gaussian.
STUDENT = 4.0  # Degrees of freedom for heavy tails: a usual choice, and the same in every table.
FEWEST_JOINT = 10  # Rows in which two rare answers should meet: Cochran's rule, at its stricter.
HARMLESS_BIAS = 0.5  # Standard errors. A smaller bias leaves the level much as it is.
MOST_SHOWN = 10  # Pairs in the summary and the figure. The table has them all.


# ---- Which rows are left out together


def indexed_by_subject(tables: Named, subjects: Any) -> Named:
    """Move the subjects into the index, as categories. There they are no node."""
    require(np.isscalar(subjects), "Make subjects the name of one column.")
    indexed = {}
    for name, table in tables.items():
        if subjects in table.index.names:
            table = table.reset_index(subjects, drop=subjects in table)
        require(
            subjects in table and table[subjects].notna().all(),
            f"Give table {name!r} a column {subjects!r} that names the subject of every row.",
        )
        indexed[name] = table.astype({subjects: "category"}).set_index(subjects, append=True)
    return indexed


def _subject_groups(tables: Tables, seed: int) -> list[NDArray[np.intp]]:
    """Number each row's group: its subject or, of many, a few. One number holds in all tables."""
    labels = [recording.rows.get_level_values(-1).astype(object) for recording in tables.recordings]
    for name, own in zip(tables.conditions, labels, strict=True):
        require(
            own.nunique() >= FEWEST_GROUPS,
            f"Table {name!r} has {own.nunique()} subjects, and a test needs {FEWEST_GROUPS}. "
            "Add subjects, or leave out subjects= to compare only these recordings.",
        )
    everyone = pd.Index(sorted(pd.unique(np.concatenate(labels)), key=str), dtype=object)
    chance = np.random.default_rng(seed).random(len(everyone))
    # Those who are in the same tables are dealt in a row, so every table fills the groups evenly.
    order = np.lexsort([chance, *(everyone.isin(own) for own in labels)])
    return [np.argsort(order)[everyone.get_indexer(own)] % GROUPS for own in labels]


def _row_groups(table: Transformed, independent: bool, seed: int, label: str) -> NDArray[np.intp]:
    """Split the rows into stretches that outlast their memory, or at random if they have none."""
    rows, nodes = table.rows.shape
    share = 1.0 if independent else prewhitening.cautious_share(table.rows)
    worth = share * ((~table.gaps).sum(axis=0).min() - table.design.rank + 1)
    require(
        worth >= nodes + SPARE_ROWS,
        f"The rows of {label} are worth {worth:.0f} independent ones, and {nodes} nodes need "
        f"{nodes + SPARE_ROWS}: add rows, or drop nodes. Rows are samples.",
    )
    length = 1 + MEMORIES * (1 / share - 1)
    groups = np.arange(rows) * int(np.clip(rows / length, FEWEST_GROUPS, GROUPS)) // rows
    if not independent:
        return groups
    # They are dealt in an order that their values alone decide: by length, and then by node.
    Z = table.rows / (table.rows.std(axis=0) + TINY)
    keys = np.column_stack([Z, np.linalg.norm(Z, axis=1)]) // ROUNDING
    return np.random.default_rng(seed).permutation(groups)[np.lexsort(keys.T).argsort()]


# ---- Estimates and tests


class Jackknife(NamedTuple):
    """Each pair's partial correlation, and each group's part in the error of its Fisher's z."""

    strengths: Array
    errors: dict[int, Array]


class Contrast(NamedTuple):
    """For each pair, a difference, half the width of its interval, and its p-value."""

    differences: Array
    margins: Array
    p_values: Array


def _jackknife(
    table: Transformed, groups: NDArray[np.intp], heavy: bool, nodes: tuple[Any, ...], label: str
) -> Jackknife:
    """Estimate the partial correlations from all rows, and then without each group."""
    whole = np.where(table.gaps, np.nan, table.rows / (table.rows.std(axis=0) + TINY))

    def refuse(node: Any, fault: str) -> ValueError:
        return ValueError(
            f"In all or most rows of {label}, node {nodes[node]!r} {fault}. It has no partial "
            "correlations: drop it, or add rows."
        )

    def strengths(rows: Mask) -> Array:
        X, gaps, design = whole[rows], table.gaps[rows], table.design.take(rows)
        if not varying(X).all():
            raise refuse(varying(X).argmin(), "is constant or missing")
        expected = expectation_maximisation(X, design)
        if (
            heavy
            and (weights := tails.student_weights(expected.residuals, gaps, STUDENT)) is not None
        ):
            X = np.where(gaps, np.nan, expected.residuals * np.sqrt(weights)[:, None])
            expected = expectation_maximisation(X, design)
        values, vectors = np.linalg.eigh(expected.covariance)
        if values[0] < ROUNDING:
            raise refuse(abs(vectors[:, 0]).argmax(), "follows from the others, as a total does")
        return -to_pairs(correlations_of(vectors / values @ vectors.T))

    estimate = strengths(np.ones(len(whole), dtype=bool))
    names = np.unique(groups).tolist()
    z = np.arctanh([strengths(groups != name) for name in names])
    errors = (z - z.mean(axis=0)) * np.sqrt(1 - 1 / len(names))
    return Jackknife(estimate, dict(zip(names, errors, strict=True)))


def _contrast(first: Jackknife, second: Jackknife) -> Contrast:
    """Apply Welch's t test to Fisher's z, or the paired test if the two tables share groups."""
    from scipy.special import stdtr, stdtrit

    groups = first.errors.keys() | second.errors.keys()
    none = np.zeros_like(first.strengths)
    a, b = (np.array([fit.errors.get(g, none) for g in groups]) for fit in (first, second))
    counts = np.array([len(first.errors), len(second.errors)])
    variances = np.array([(a**2).sum(), (b**2).sum()])  # Over all pairs, which steadies them.
    freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    if len(groups) < counts.sum():
        freedom = counts.min() - 1
    change = np.arctanh(second.strengths) - np.arctanh(first.strengths)
    t = change / (np.linalg.norm(b - a, axis=0) + ROUNDING)
    errors = b * (1 - second.strengths**2) - a * (1 - first.strengths**2)  # Back from z.
    margins = stdtrit(freedom, 1 - LEVEL / 2) * np.linalg.norm(errors, axis=0)
    return Contrast(second.strengths - first.strengths, margins, 2 * stdtr(freedom, -abs(t)))


def holm(p_values: Array) -> Array:
    """Adjust p-values by Holm's method, which bounds the chance of any false finding."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted[np.argsort(order)].clip(max=1)


def _pair_table(tables: Tables, fits: list[Jackknife], control: int | None) -> pd.DataFrame:
    """Test each condition against the `control`, or else every other. Put the surest first."""
    targets, sources = pair_indices(len(tables.nodes))
    columns = {"source": name_column(tables.nodes, sources)}
    columns["target"] = name_column(tables.nodes, targets)
    names = distinct_spellings(tables.conditions)
    columns |= {f"strength_{name}": fit.strengths for name, fit in zip(names, fits, strict=True)}
    tested = list(itertools.combinations(range(len(fits)), 2))
    if control is not None:
        tested = [(control, other) for other in range(len(fits)) if other != control]
    contrasts = [_contrast(fits[first], fits[second]) for first, second in tested]
    if control is not None or len(fits) == 2:
        for (_, other), contrast in zip(tested, contrasts, strict=True):
            suffix = f"_{names[other]}" if len(fits) > 2 else ""
            columns[f"difference{suffix}"] = contrast.differences
            columns[f"low{suffix}"] = contrast.differences - contrast.margins
            columns[f"high{suffix}"] = contrast.differences + contrast.margins
    p_values = len(contrasts) * np.min([each.p_values for each in contrasts], axis=0)  # Bonferroni.
    columns["p_adjusted"] = holm(p_values)
    return pd.DataFrame(columns).iloc[np.argsort(p_values)].reset_index(drop=True)


# ---- Where the level cannot be held


def _coarseness(tables: Tables, fits: list[Jackknife]) -> Iterator[str]:
    """Say if rare answers spoil the standard errors, or unlike ties the strengths themselves."""
    ties = np.array(
        [[marginals.ties(column) for column in rows.values.T] for rows in tables.recordings]
    )
    rarities, reliabilities = np.moveaxis(ties, -1, 0)
    targets, sources = pair_indices(len(tables.nodes))
    joint = tables.samples[:, None] * to_pairs(outer(rarities))
    k, pair = np.unravel_index(joint.argmin(), joint.shape)
    if joint.min() < FEWEST_JOINT:
        yield (
            f"Nodes {tables.nodes[sources[pair]]!r} and {tables.nodes[targets[pair]]!r} so rarely "
            f"leave their usual values in table {tables.conditions[k]!r} that chance would have "
            f"them do so together in {joint.min():.1f} rows. Below {FEWEST_JOINT}, p-values and "
            "intervals can be far too small. Add rows, or merge or drop rare items."
        )
    attenuation = to_pairs(outer(reliabilities))
    strength = abs(np.array([fit.strengths for fit in fits]) / attenuation).mean(axis=0)
    variance = np.mean([np.square(list(fit.errors.values())).sum(axis=0) for fit in fits], axis=0)
    bias = np.ptp(attenuation, axis=0) * strength / np.sqrt(2 * variance + TINY)
    pair = bias.argmax()
    if bias[pair] > HARMLESS_BIAS:
        yield (
            f"Nodes {tables.nodes[sources[pair]]!r} and {tables.nodes[targets[pair]]!r} have more "
            "ties in some tables than in others, as at the floor or ceiling of a scale. That alone "
            "weakens their partial correlation there, so such differences may be false."
        )


def _on_shared_nodes(tables: Tables) -> Tables:
    """Leave out the nodes that some table lacks, since each strength depends on all the others."""
    shared = np.all([varying(recording.values) for recording in tables.recordings], axis=0)
    if shared.all():
        return tables
    lacking = some(itertools.compress(tables.nodes, ~shared))
    require(shared.sum() > 1, f"Some tables lack nodes {lacking}, which leaves no pair to compare.")
    return dataclasses.replace(
        tables,
        nodes=tuple(itertools.compress(tables.nodes, shared)),
        recordings=tuple(
            dataclasses.replace(r, values=r.values[:, shared]) for r in tables.recordings
        ),
        notes=(*tables.notes, f"Some tables lack nodes {lacking}, so they were left out of all."),
    )


def compared(
    tables: Tables, control: Any, by_subject: bool, independent: bool, seed: int
) -> Comparison:
    """Transform all tables alike, and test their partial correlations."""
    choose("control", control, None, *tables.conditions)
    first = None if control is None else tables.conditions.index(control)
    tables = _on_shared_nodes(tables)
    cleaned = tables.cleaned(independent)
    steps = set().union(*(table.steps for table in cleaned))
    subjects = _subject_groups(tables, seed) if by_subject else None
    fits = []
    for k, (recording, own) in enumerate(zip(tables.recordings, cleaned, strict=True)):
        label = f"table {tables.conditions[k]!r}"
        require(own.converged, f"Too much of {label} is missing: drop the nodes that miss most.")
        require(
            not own.steps & CONSTANT_SUM,
            f"The rows of {label} have a constant sum, so any node follows from others: drop one.",
        )
        X = recording.values / np.nanmax(
            abs(recording.values.astype(float))
        )  # No square overflows.
        design = recording.design or Design.intercept(len(X))
        unordered = independent or "sorted" in own.steps
        table = transform(X, design, marginals.discrete_nodes(X), unordered, "ranks" in steps)
        groups = _row_groups(table, unordered or by_subject, seed, label) + k * GROUPS
        groups = groups if subjects is None else subjects[k]
        fits.append(_jackknife(table, groups, "heavy tails" in steps, tables.nodes, label))

    method = f"Standard errors are from a jackknife over {'subjects' if by_subject else 'rows'}"
    allowed = sorted(steps & {"covariates", "gaps", "heavy tails", "ranks"})
    method += f" (with {', '.join(allowed)})." if allowed else "."
    method += "" if control is None else f" Each condition is tested against {control}."
    sizes = dict(zip(tables.conditions, tables.samples.astype(int).tolist(), strict=True))
    notes = (*data_warnings(tables, cleaned), *_coarseness(tables, fits))
    return Comparison(_pair_table(tables, fits, first), sizes, method, notes)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The findings of `compare`, which describes them."""

    pairs: pd.DataFrame
    rows: dict[Any, int]  # By condition.
    method: str
    warnings: tuple[str, ...]

    @property
    def p_value(self) -> float:
        """That of any difference at all."""
        return float(self.pairs["p_adjusted"].min())

    def plot(self, *, figure: Any = None) -> plt.Figure:
        """Draw the strengths of the pairs that differ most surely, and star those that pass."""
        shown = self.pairs.head(MOST_SHOWN)
        figure, (ax,) = panel_grid([""], width=6, height=1.2 + 0.25 * len(shown), figure=figure)
        ax.set_axis_on()
        strengths = shown.filter(regex="^strength_")
        ax.axvline(0, color=INK, linewidth=0.5)
        ax.hlines(shown.index, strengths.min(axis=1), strengths.max(axis=1), INK, linewidth=1)
        styles = zip(itertools.cycle("osD^v"), itertools.cycle(COLORS.values()))
        handles = {}
        for name, (marker, color) in zip(distinct_spellings(list(self.rows)), styles, strict=False):
            dots = ax.plot(shown[f"strength_{name}"], shown.index, marker, color=color)
            handles[name] = dots[0]
        names = [
            f"{'* ' * (p.p_adjusted < LEVEL)}{p.source} – {p.target}" for p in shown.itertuples()
        ]
        ax.set_yticks(shown.index, names, **lettering("".join(names)))
        ax.set_xlabel(f"Partial correlation\n(* differs, family-wise at {LEVEL:.0%})")
        ax.invert_yaxis()
        add_legend(figure, handles)
        return figure

    def __repr__(self) -> str:
        found = self.pairs[self.pairs["p_adjusted"] < LEVEL]
        sizes = ", ".join(f"{name} ({rows} rows)" for name, rows in self.rows.items())
        paragraphs = [
            f"Partial correlations were compared between {sizes}. {self.method} For any "
            f"difference, p = {self.p_value:.2g}. By Holm's method at {LEVEL:.0%}, "
            f"{len(found)} of {len(self.pairs)} pairs differ.",
            "A new filter or hidden node changes partial correlations even on the same graph. "
            "To ask which edges come and go, use infer(...).differences().",
            *(f"Warning: {text}" for text in self.warnings),
        ]
        parts = [textwrap.fill(text, 88) for text in paragraphs]
        if len(found):
            formats = {
                "float_format": "{:.2f}".format,
                "formatters": {"p_adjusted": "{:.2g}".format},
            }
            parts.insert(1, found.head(MOST_SHOWN).to_string(index=False, **formats))
        return "\n\n".join(parts)
