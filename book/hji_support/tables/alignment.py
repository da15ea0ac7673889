"""Checking a user's tables, and matching them by name."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.cleaning import Cleaned, clean
from hji_support.covariance.moments import moments_of
from hji_support.tables.conversion import by_condition, is_numbered, some
from hji_support.tables.covariates import covariate_columns, covariate_names
from hji_support.tables.hints import identifier_notes
from hji_support.tables.labels import is_plain, is_symmetric, matched, places, square
from hji_support.tables.recordings import Recording, check_overlap, numbers_of, recording_of
from hji_support.tables.row_labels import find_clocks
from hji_support.utils.libraries import pd
from hji_support.utils.linalg import correlations_of
from hji_support.utils.resources import NUMBER_BYTES, require_memory
from hji_support.utils.types import Array, Missing
from hji_support.utils.validation import choose, require, symmetric_stack

Named = dict[Any, "pd.DataFrame"]

NEGATIVITY = 1e-4  # Beside the largest eigenvalue, a negative one this small is rounding.
FIT_MATRICES = 220  # O × O arrays for each graph at the estimator's peak.


@dataclasses.dataclass(frozen=True)
class Tables:
    """A user's input, checked, with the nodes in one order.

    It holds either `recordings` or `covariances`. `notes` are warnings for the user.
    """

    nodes: tuple[Any, ...]
    conditions: tuple[Any, ...]
    samples: Array
    recordings: tuple[Recording, ...] = ()
    covariances: Array | None = None
    notes: tuple[str, ...] = ()

    def cleaned(self, independent: bool) -> list[Cleaned]:
        """Return each table's covariance: cleaned from its rows, or as it was given."""
        if self.covariances is None:
            return [clean(rows.values, rows.design, independent) for rows in self.recordings]
        return [Cleaned(C, M) for C, M in zip(self.covariances, self.samples, strict=True)]

    def moments(self, cleaned: list[Cleaned], independent: bool) -> tuple[tuple[Any, ...], ...]:
        """Return the fields of each table's `Moments`, as plain tuples, which files can hold."""
        if self.covariances is not None:
            return tuple(
                (None, np.sqrt(C.diagonal()), correlations_of(C), M)
                for C, M in zip(self.covariances, self.samples.tolist(), strict=True)
            )
        found = []
        for rows, table in zip(self.recordings, cleaned, strict=True):
            moments = moments_of(
                rows.values, table.outliers, independent or "sorted" in table.steps
            )
            found.append(tuple(moments.beside(table)))
        return tuple(found)


class Covariances(NamedTuple):
    """Symmetric matrices, (K, O, O), with their rows and columns in the order of `nodes`."""

    matrices: Array
    nodes: tuple[Any, ...]
    conditions: tuple[Any, ...]


def gather(
    signals: Any,
    covariances: Any,
    n_samples: Any,
    condition: Any,
    missing: Missing,
    covariates: Any = None,
    constants: bool = False,
) -> Tables:
    """Check the arguments of `infer` that hold data, and match them by name.

    With `constants`, a node that never changes gets a note, where otherwise it is refused.
    """
    choose("missing", missing, *get_args(Missing))
    require((signals is None) != (covariances is None), "Pass either signals or covariances=.")
    require(
        (signals is None) != (n_samples is None),
        "Pass n_samples= if you pass covariances=, and only then.",
    )
    names = covariate_names(covariates)
    if signals is None:
        require(not names, "Covariates are regressed out of rows: pass signals, not covariances=.")
        return _from_covariances(by_condition(covariances, condition), n_samples)
    return _from_signals(by_condition(signals, condition), missing, names, constants)


def labelled_covariances(covariances: Any) -> Covariances:
    """Check the covariances that `solve` is given, and match whatever has names by name."""
    if is_plain(covariances):
        stack = symmetric_stack(covariances, "covariances")
        return Covariances(stack, tuple(range(stack.shape[1])), tuple(range(len(stack))))
    return _matched(by_condition(covariances))


def _check_memory(graphs: int, nodes: int) -> None:
    require_memory(
        NUMBER_BYTES * FIT_MATRICES * graphs * nodes**2,
        f"Inferring {graphs} graphs of {nodes} nodes",
        "Use fewer nodes or tables. Rows are samples: is a table transposed?",
    )


def _shared_nodes(tables: Named, may_lack: bool = False) -> list[Any]:
    """Return the nodes in the first table's order, or say which table wrongly lacks some."""
    nodes = list(dict.fromkeys(node for table in tables.values() for node in table.columns))
    numbered = [name for name, table in tables.items() if is_numbered(table.columns)]
    for name, table in tables.items():
        require(len(table.columns), f"Table {name!r} is empty: give it a column for each node.")
        present = set(table.columns)
        absent = [node for node in nodes if node not in present]
        if not absent:
            continue
        spellings = {str(node).strip().casefold() for node in present}
        if all(str(node).strip().casefold() in spellings for node in absent):
            remedy = "names must agree in case, in spaces, and in being text or numbers."
        elif numbered and not is_numbered(nodes):
            remedy = f"table {numbered[0]!r} has no names, so name the columns of all or of none."
        elif may_lack and not numbered:  # Without names, nothing says which node is lacking.
            continue
        else:
            remedy = (
                "keep the nodes that all tables share, or pass signals with named columns and "
                "missing='keep'. Rows are samples: is one transposed?"
            )
        raise ValueError(f"Nodes {some(absent)} are missing from table {name!r}: {remedy}")
    require(len(nodes) > 1, f"The only node is {some(nodes)}: add one, or pivot a long table.")
    return nodes


# ---- Signals


def _from_signals(tables: Named, missing: Missing, names: list[Any], constants: bool) -> Tables:
    # Before any pass over the columns, of which a transposed table can have millions.
    _check_memory(len(tables), max(table.shape[1] for table in tables.values()))
    covariates = {k: covariate_columns(table, names, f"table {k!r}") for k, table in tables.items()}
    tables, notes = _without_clocks(_without(tables, names))
    for name, table in tables.items():
        notes += identifier_notes(table, covariates[name])
    nodes = _shared_nodes(tables, may_lack=missing == "keep")
    if any(table.columns.dtype.kind == "M" for table in tables.values()):
        notes.append("The nodes are named by dates. Rows are samples: is a table transposed?")
    recordings = []
    for name, table in tables.items():
        table = _in_order(table, nodes)
        recording = recording_of(table, covariates[name], f"table {name!r}", missing, constants)
        recordings.append(recording)
        notes += recording.notes
    if missing == "keep":
        check_overlap(recordings, nodes)
    samples = np.array([len(recording.rows) for recording in recordings], dtype=float)
    distinct = tuple(dict.fromkeys(notes))
    return Tables(tuple(nodes), tuple(tables), samples, tuple(recordings), notes=distinct)


def _in_order(table: pd.DataFrame, nodes: list[Any]) -> pd.DataFrame:
    """Return the table with a column for each node, which is empty if the table lacks it."""
    positions = {node: i for i, node in enumerate(table.columns)}
    if len(positions) < len(nodes):
        return table.reindex(columns=nodes)
    return table if list(positions) == nodes else table.take([positions[n] for n in nodes], axis=1)


def _without(tables: Named, columns: list[Any]) -> Named:
    if not columns:  # Dropping none would still copy the tables.
        return tables
    return {name: table.drop(columns=columns, errors="ignore") for name, table in tables.items()}


def _without_clocks(tables: Named) -> tuple[Named, list[str]]:
    """Leave out the columns that are clocks. Also return notes on these, and on doubtful ones."""
    certain: list[Any] = []
    rising: list[Any] = []
    measured: set[Any] = set()
    for table in tables.values():
        clocks = find_clocks(table)
        certain += list(table.columns[clocks.certain])
        rising += list(table.columns[clocks.rising])
        measured.update(table.columns.delete(clocks.certain + clocks.rising))
    # The columns of a plain array stay, since the result's nodes are known only by position.
    numbered = all(is_numbered(table.columns) for table in tables.values())
    left_out = [node for node in certain if node not in measured and not numbered]
    notes = [
        f"Column {node!r} is a clock or a row counter, so it was left out. Make it the index "
        "to avoid this warning."
        for node in left_out
    ]
    notes += [
        f"Node {node!r} runs one way, like a clock, and was kept. Drop it if it was not measured."
        for node in certain + rising
        if node not in left_out
    ]
    return _without(tables, left_out), notes


# ---- Covariances


def _from_covariances(tables: Named, n_samples: Any) -> Tables:
    found = _matched(tables)
    _check_memory(len(found.conditions), len(found.nodes))
    for name, matrix in zip(found.conditions, found.matrices, strict=True):
        _check_variances(matrix, found.nodes, name)
    K = len(found.conditions)
    samples = matched(n_samples, "n_samples", found.conditions)
    require(samples.shape in [(), (K,)], f"Give n_samples as one number or {K}, one per graph.")
    require((samples >= 2).all(), "Make n_samples at least 2.")
    return Tables(found.nodes, found.conditions, np.full(K, samples), covariances=found.matrices)


def _matched(tables: Named) -> Covariances:
    """Put the rows and columns of every covariance in one order."""
    first = next(iter(tables.values()))
    if len(tables) == 1 and (first.index.nlevels, first.columns.nlevels) == (2, 1):
        groups = first.groupby(level=0, sort=False, observed=True)  # From `groupby(...).cov()`.
        tables = {name: rows.droplevel(0) for name, rows in groups}
    squares = {name: square(table, f"Covariance {name!r}") for name, table in tables.items()}
    named = {name: table for name, table in squares.items() if not is_numbered(table.columns)}
    # Unnamed covariances take the names of the others, if those all agree on their order.
    agreed = len({tuple(table.columns) for table in named.values()}) == 1
    nodes = _shared_nodes(named if agreed else squares)
    if set(nodes) == set(range(len(nodes))):
        nodes = _shared_nodes(squares)
    matrices = []
    for name, table in squares.items():
        order = places(table.columns, nodes, f"Covariance {name!r}")
        matrix = numbers_of(table, f"covariance {name!r}")[np.ix_(order, order)]
        require(
            _is_full(matrix),
            f"Covariance {name!r} is not symmetric, since one triangle is empty: mirror the "
            "other into it, as in np.tril(C) + np.tril(C, -1).T.",
        )
        matrices.append(matrix)
    return Covariances(symmetric_stack(matrices, "covariances"), tuple(nodes), tuple(squares))


def _is_full(matrix: NDArray[Any]) -> bool:
    filled = np.nan_to_num(matrix) != 0
    return bool(np.tril(filled, -1).any() == np.triu(filled, 1).any()) or is_symmetric(matrix)


def _check_variances(matrix: Array, nodes: Sequence[Any], name: Any) -> None:
    """Refuse a symmetric matrix that is no covariance."""
    for i in np.flatnonzero(np.diag(matrix) <= 0).tolist():
        require(matrix[i].any(), f"Node {nodes[i]!r} is constant in table {name!r}: drop it.")
        raise ValueError(
            f"Covariance {name!r} has {matrix[i, i]:g} on its diagonal, at node {nodes[i]!r}: "
            "put the variances back, or ones if it holds correlations."
        )
    eigenvalues = np.linalg.eigvalsh(matrix)
    require(
        eigenvalues[0] >= -NEGATIVITY * eigenvalues[-1],
        f"Covariance {name!r} has a negative eigenvalue: compute it from complete rows, and do "
        "not round, threshold or transform it.",
    )
