"""`Result`, which `solve` and `infer` return, and its tables."""

from __future__ import annotations

import dataclasses
import html
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hji_support.results import figures, record, storage, summary
from hji_support.results.model import Model, model_of
from hji_support.tables.labels import distinct_spellings, name_column
from hji_support.utils.libraries import pd, plt
from hji_support.utils.types import PlotKind

if TYPE_CHECKING:
    import networkx as nx

NEGLIGIBLE = 1e-6  # An absent edge's posterior mean is never quite 0, but below this it shows as 0.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(record.Record):
    """Graphs recovered by `solve` or `infer`. A field that a fit does not give is None.

    Attributes
    ----------
    graphs : (K, O, O) array
        Non-negative adjacencies. `solve` keeps the program's scale, and `infer` scales each
        graph to a largest entry of 1.
    lifting : (K, O, O) array
        The matrices P. `infer` gives them for a mean variance of 1.
    objective : float
        That of the last round. From `infer` it is minus the stationary model's log evidence.
    converged : bool
        Whether all rounds converged.
    history : tuple
        Each round's `graphs`, `lifting`, `objective`, `iterations` and duality `gap`. From
        `infer` there is one round, whose gap is the share by which the edges still moved.
        With ``refine=False`` the history and the objective are those of the convex fit.
    settings : dict
        From `solve`, the weights and options used. From `infer`: the `estimator`; the `shift`,
        `filter` and node `gains` that it chose; its count of `hidden_nodes` and their
        `hidden_kinds`, each a hub or a driver, and "possible" if edges could imitate it;
        the share of the nodes' dependence that this model accounts for in the worst table (`fit`),
        and the rest (`residual`); the `misfit`, which is near 1 if that is sampling noise; the
        model's `stationary_weight` in the graphs, where the model-free route has the rest;
        `explained`, if it has both some weight and such a misfit; whether its search may have
        `stopped_short`; the `cleaning` that the rows had; and the `effective_samples` that each
        table is worth.
        A fit with ``refine=False`` is never `explained`, and alone uses `beta`, `gamma` and `mu`.
    nodes : tuple
        The names of the nodes. If tables lack some, ``settings["absent"]`` has their positions
        for each, and all of a white-noise table's. There they have no edges,
        and `probability` is that of the average pair.
    conditions : tuple
        The names of the graphs. If the others' model does not suit some tables,
        ``settings["fitted_apart"]`` has their positions.
    hidden_scores : (O,) array, from `infer`
        From 0 to 1, how strongly each node seems to neighbour a hidden one.
    frequency : (K, O, O) array, from `infer` with `resamples`
        The share of resamples that selected each edge.
    warnings : tuple of str
        Reasons not to trust the graphs.
    signs : (K, O, O) array, from `infer`
        1 for a positive edge, -1 for a negative one, and 0 for none.
    probability : (K, O, O) array, from `infer`
        The chance of each edge, averaged over the two routes.
    hidden_edges : (K, H, O) array, from `infer`
        The non-negative weights from each hidden node that was found to the observed ones,
        with a strong one near 1: a hub's edges, or a driver's correlations with the nodes that
        it drives. They are 0 in a condition where it does not act. H may be 0.
    """

    def edges(self, threshold: float = 0.1) -> pd.DataFrame:
        """Return a row for each edge above `threshold` times its graph's largest.

        The columns are `condition`, `source`, `target`, `weight`, `kind` and `sign`, then
        `probability` and `frequency` if the result has them. An edge with a probability is
        listed only if that exceeds one half. `kind` is "shared" for an edge in every graph,
        "particular" for an edge in one of several, and otherwise "partial".
        """
        kept = np.triu(record.kept_edges(self, threshold), 1)
        k, i, j = np.nonzero(kept)
        count = kept.sum(axis=0)[i, j]
        shared = record.shared_pairs(self, kept)[i, j]
        columns = {
            "condition": name_column(self.conditions, k),
            "source": name_column(self.nodes, i),
            "target": name_column(self.nodes, j),
            "weight": self.graphs[k, i, j],
            "kind": np.select([shared, count == 1], ["shared", "particular"], "partial"),
            "sign": np.where(record.signed_graphs(self)[k, i, j] < 0, -1, 1),
        }
        if self.probability is not None:
            columns["probability"] = self.probability[k, i, j]
        if self.frequency is not None:
            columns["frequency"] = self.frequency[k, i, j]
        return pd.DataFrame(columns)

    def differences(self, threshold: float = 0.9) -> pd.DataFrame:
        """Return the pairs whose edge is absent or changes sign in some conditions, surest first.

        A pair is listed if the `probability` of that exceeds `threshold`. The other columns
        are `source`, `target`, and the signed weight in each condition, as `weight_NAME`.
        An edge that only weakens is not listed: `compare` tests that.
        """
        i, j = np.nonzero(np.triu(record.changed_pairs(self, threshold), 1))
        columns = {
            "source": name_column(self.nodes, i),
            "target": name_column(self.nodes, j),
            "probability": record.change_probability(self)[i, j],
        }
        weights = np.where(record.seen_pairs(self), record.signed_graphs(self), np.nan)[:, i, j]
        for name, weight in zip(distinct_spellings(self.conditions), weights, strict=True):
            columns[f"weight_{name}"] = np.where(abs(weight) < NEGLIGIBLE, 0, weight)
        table = pd.DataFrame(columns)
        return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def to_networkx(self, threshold: float = 0.1) -> dict[Any, nx.Graph]:
        """Return a networkx graph for each condition, with the columns of `edges`."""
        import networkx as nx

        graphs = {
            name: nx.empty_graph(compress(self.nodes, seen | ~seen.any()))
            for name, seen in zip(self.conditions, record.seen_nodes(self), strict=True)
        }
        for row in self.edges(threshold).to_dict("records"):
            graphs[row.pop("condition")].add_edge(row.pop("source"), row.pop("target"), **row)
        return graphs

    def model(self, condition: Any = None, *, mean: Any = None) -> Model:
        """Return a Gaussian `Model` of the rows of a condition, which need not be named if alone.

        It describes the rows as they were measured, so what any covariates explain stays in its
        covariance, and it does not read them. It leaves out the nodes that the table lacked.
        `mean` replaces the nodes' means, which a fit to covariances does not know.
        """
        return model_of(self, condition, mean)

    def plot(
        self,
        threshold: float = 0.1,
        *,
        positions: Any = None,
        kind: PlotKind = "auto",
        figure: Any = None,
    ) -> plt.Figure:
        """Draw the `edges` and the hidden nodes, telling shared edges from the others.

        `positions` gives x and y by node name, as a dict or a DataFrame with a row for each
        node. `kind` is "graph", or "matrix" with neighbours ordered side by side. "auto" draws
        matrices above 40 nodes, unless there are positions. A negative edge bears a minus sign.
        It returns a new figure, or draws in the empty `figure` or subfigure that you give, such as
        ``plt.figure(figsize=(3.5, 4))``. Small panels become matrices from fewer nodes.
        """
        return figures.plot_result(self, threshold, positions, kind, figure)

    def plot_differences(
        self,
        threshold: float = 0.9,
        *,
        positions: Any = None,
        kind: PlotKind = "auto",
        figure: Any = None,
    ) -> plt.Figure:
        """Return a figure of where each pair of `differences` is an edge. See `plot`."""
        return figures.plot_differences(self, threshold, positions, kind, figure)

    def plot_fit(self) -> plt.Figure:
        """Return a figure of each pair's measured correlation against the model's."""
        return figures.plot_fit(self)

    def write_edges(self, path: str | Path, threshold: float = 0.1) -> None:
        """Write `edges` as CSV or Excel, by the suffix of `path`. Every name stays text."""
        storage.write_table(path, self.edges(threshold))

    def save(self, path: str | Path) -> None:
        """Write the whole result to an .npz file, which `load` reads with no pickle."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        storage.save_fields(path, fields)

    @classmethod
    def load(cls, path: str | Path) -> Result:
        """Read a result that `save` wrote."""
        return cls(**storage.load_fields(path))

    def __repr__(self) -> str:
        return summary.summary(self)

    def _repr_html_(self) -> str:
        # Inside <pre>, MathJax leaves a name such as $x$ alone.
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'
