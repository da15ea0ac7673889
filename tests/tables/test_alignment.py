"""Named tables into `infer`, and named results out of it."""

import io
import tracemalloc

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hji_core as hji

NAMES = ["<b>", r"$\nosuch$", "a&b", *"defghij"]
GRAPHS = hji.related_graphs(hji.erdos_renyi(10, 0.35, seed=0), rewirings=1, seed=0)
SIGNALS = hji.sample_signals(hji.polynomial_covariance(GRAPHS, [1, 0.4]), 4000, seed=0)
TABLES = {
    name: pd.DataFrame(X[:rows], columns=NAMES)
    for name, X, rows in zip(["<i>", "wet", "dry"], SIGNALS, [4000, 3000, 2000], strict=True)
}
WET = TABLES["wet"]


@pytest.fixture(scope="module")
def fit():
    return hji.infer(TABLES)


def test_every_form_of_input_gives_the_same_fit():
    long = pd.concat(TABLES, names=["state"]).reset_index(level=0)
    shuffled = TABLES | {"wet": WET[NAMES[::-1]]}
    gaps = TABLES | {"wet": pd.concat([WET, WET[:2].assign(d=np.nan)])}
    expected = hji.infer(TABLES, shift="none")
    for result in [
        hji.infer(long, condition="state", shift="none"),
        hji.infer(shuffled, shift="none"),
        hji.infer(gaps, missing="drop", shift="none"),
    ]:
        assert (result.nodes, result.conditions) == (tuple(NAMES), tuple(TABLES))
        assert result.settings["effective_samples"] == (4000, 3000, 2000)
        assert np.allclose(result.graphs, expected.graphs)


def test_names_reach_the_result(fit):
    covariances = {name: table[NAMES[::-1]].cov() for name, table in TABLES.items()}
    other = hji.infer(covariances=covariances, n_samples=[4000, 3000, 2000])
    assert (fit.nodes, fit.conditions) == (tuple(NAMES), tuple(TABLES))
    assert (other.nodes, other.conditions) == (tuple(NAMES[::-1]), tuple(TABLES))
    assert hji.edge_scores(GRAPHS, other.graphs[:, ::-1, ::-1])["f_score"] > 0.9


def with_cell(value):
    table = WET.astype(object if isinstance(value, str) else float)
    table.loc[7, "e"] = value
    return table


@pytest.mark.parametrize(
    "table, message",
    [
        (WET.drop(columns="e"), r"\['e'\] are missing from table 'wet'"),
        (WET.rename(columns={"d": "e"}), r"\['e'\] appear twice in table 'wet'"),
        (with_cell(np.inf), "'inf' in node 'e', row 7 of table 'wet'"),
        (with_cell("high"), "'high' in node 'e', row 7 of table 'wet'"),
        (with_cell(np.nan), "{'e': 1}.*missing='drop'"),
        (WET[:1], "1 samples"),
        (WET[:0], "0 samples"),
        (WET.assign(e=0.1), "'e' is constant in table 'wet'"),
        (WET.cov(), "covariances="),
        (np.zeros(10), "samples by nodes"),
    ],
)
def test_a_faulty_table_is_named(table, message):
    with pytest.raises(ValueError, match=message):
        hji.infer(TABLES | {"wet": table})


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({}, "either signals or covariances"),
        ({"signals": []}, "no tables"),
        ({"signals": "a.csv"}, "read_signals"),
        ({"signals": ["a.csv"]}, "read_signals"),
        ({"signals": WET, "condition": "state"}, "must name a column"),
        ({"signals": WET, "missing": "fill"}, "Unknown missing"),
        ({"covariances": [np.eye(3)]}, "n_samples="),
        ({"covariances": [np.eye(3)], "n_samples": [5, 5]}, "one per graph"),
        ({"covariances": [np.eye(3)], "n_samples": 9, "resamples": 5}, "pass signals"),
        ({"covariances": [WET], "n_samples": 9}, "not square"),
        ({"covariances": [[[1, 2], [2, 1]]], "n_samples": 9}, "negative eigenvalue"),
    ],
)
def test_a_faulty_call_names_the_remedy(arguments, message):
    with pytest.raises(ValueError, match=message):
        hji.infer(**arguments)


def test_a_long_table_is_reduced_without_a_copy(fit):  # The fixture has done the imports.
    X = hji.sample_signals(np.cov(WET.T), 500_000, seed=0) + 1e4
    tracemalloc.start()
    found = hji.infer(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    direct = hji.infer(covariances=[np.cov(X.T)], n_samples=len(X))
    assert hji.edge_scores(direct.graphs > 0.1, found.graphs)["f_score"] > 0.9


def test_edges_tell_shared_from_particular(fit):
    edges, count = fit.edges(), GRAPHS.sum(axis=0)
    assert len(edges) == GRAPHS.sum() / 2
    for edge in edges.itertuples():
        i, j = NAMES.index(edge.source), NAMES.index(edge.target)
        assert GRAPHS[list(TABLES).index(edge.condition), i, j] == 1
        assert edge.kind == {1: "particular", 2: "partial", 3: "shared"}[count[i, j]]


def test_graphml_round_trip(fit):
    file = io.BytesIO()
    nx.write_graphml(fit.to_networkx()["wet"], file)
    back = nx.parse_graphml(file.getvalue().decode())
    assert list(back) == NAMES
    assert nx.to_numpy_array(back) == pytest.approx(fit.graphs[1] * (fit.graphs[1] > 0.1))


def test_names_stay_text(fit):
    assert "&lt;i&gt;" in fit._repr_html_() and "<i>" not in fit._repr_html_()
    figure = fit.plot()
    figure.savefig(io.BytesIO())  # This would fail if \nosuch were read as mathematics.
    assert [text.get_text() for text in figure.axes[0].texts] == NAMES
    plt.close(figure)
