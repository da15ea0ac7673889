"""A result's tables and summary, on results built by hand."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from example_results import bare, empty, example, symmetric

import hji_core as hji


def test_edges_are_both_heavy_and_probable():
    table = example(frequency=np.full((2, 5, 5), 0.7)).edges()
    assert list(table)[5:] == ["sign", "probability", "frequency"]
    assert table.iloc[:, :6].to_numpy().tolist() == [
        ["wet", "a", "b", 1.0, "shared", 1],
        ["wet", "b", "c", 0.8, "shared", -1],
        ["wet", "c", "d", 0.6, "particular", 1],
        ["dry", "a", "b", 1.0, "shared", 1],
        ["dry", "b", "c", 0.7, "shared", -1],
        ["dry", "d", "e", 0.4, "particular", -1],
    ]
    assert len(example().edges(0.01)) == 7 and len(example(probability=None).edges()) == 7
    edge = example().to_networkx()["dry"].edges["d", "e"]
    assert edge == {"weight": 0.4, "kind": "particular", "sign": -1, "probability": 0.99}


def test_names_keep_their_types():
    nodes = (2**60 + 1, 2.5, ("left", 1), "4", True)
    table = example(nodes=nodes).edges()
    assert [(type(name), name) for name in table.source[:3]] == [(type(n), n) for n in nodes[:3]]
    assert example(nodes=(2**60 + 1, 0.5, 1, 2, 3)).edges().source[0] == 2**60 + 1


def test_differences_come_surest_first_with_signed_weights():
    table = example().differences()
    assert list(table) == ["source", "target", "probability", "weight_wet", "weight_dry"]
    assert table.to_numpy().tolist() == [["d", "e", 0.98, 0, -0.4], ["c", "d", 0.95, 0.6, 0]]
    assert [len(example().differences(threshold)) for threshold in (0.3, 0.96, 1)] == [3, 1, 0]


@pytest.mark.parametrize("conditions", [("source", "probability"), (1, "1")])
def test_no_condition_overwrites_a_column(conditions):
    table = example(conditions=conditions).differences()
    assert table.columns.is_unique
    assert table.to_numpy().tolist() == example().differences().to_numpy().tolist()


@pytest.mark.parametrize("method", ["differences", "plot_differences", "plot_fit"])
def test_what_needs_a_model_says_how_to_get_one(method):
    with pytest.raises(ValueError, match="Fit with `infer`"):
        getattr(bare([symmetric({(0, 1): 1})]), method)()


@pytest.mark.parametrize("method", ["edges", "differences", "plot"])
@pytest.mark.parametrize("threshold", [90, np.nan, "0.1", {"a": (0, 0)}])
def test_a_threshold_that_is_no_share_is_refused(method, threshold):
    with pytest.raises(ValueError, match="from 0 to 1"):
        getattr(example(), method)(threshold)


def test_the_summary_speaks_plainly():
    assert repr(example(warnings=("Mind the gap.",))).splitlines() == [
        "2 graphs on 5 nodes",
        "  wet: 3 edges (1 negative), 2 shared by all, 1 particular to it",
        "  dry: 3 edges (2 negative), 2 shared by all, 1 particular to it",
        "Share of their edges that two graphs have in common: 67%",
        "Pairs that very probably differ between the graphs: 2",
        "Weights cannot be compared between graphs. `compare` tests their strengths.",
        "Hidden nodes found: 1",
        "  H0, a hub in every graph: joined to a, e",
        "Shift operator: Laplacian",
        "Filter: diffusion",
        "This stationary model explains the signals to within sampling noise.",
        "Independent samples that each table is worth: 400; 1,200",
        "Warning: Mind the gap.",
    ]


def test_only_solve_reports_its_weights():
    weights = {"beta": 3.0, "gamma": 100}
    assert "beta=3.0, gamma=100" in repr(bare(example().graphs, settings=weights))
    text = repr(example(settings=example().settings | weights | {"explained": False}))
    assert "beta" not in text and "more than sampling noise" in text


def test_an_empty_result_has_empty_tables_with_the_usual_columns(tmp_path):
    result = empty()
    for method in ("edges", "differences"):
        table = getattr(result, method)()
        assert table.empty and list(table) == list(getattr(example(), method)())
    assert [list(graph) for graph in result.to_networkx().values()] == [list("abcde")] * 2
    assert "wet: no edges" in repr(result) and "Hidden nodes found: none" in repr(result)
    result.write_edges(tmp_path / "edges.csv")
    assert list(pd.read_csv(tmp_path / "edges.csv")) == list(result.edges())


@pytest.mark.parametrize("build", [example, empty])
def test_every_field_survives_saving(build, tmp_path):
    build().save(tmp_path / "result.npz")
    again = hji.Result.load(tmp_path / "result.npz")
    np.testing.assert_equal(dataclasses.asdict(again), dataclasses.asdict(build()))


def test_written_edges_are_the_listed_ones(tmp_path):
    example().write_edges(tmp_path / "edges.csv", threshold=0.65)
    written = pd.read_csv(tmp_path / "edges.csv")
    pd.testing.assert_frame_equal(written, example().edges(0.65), check_dtype=False)


def test_exact_covariances_are_called_exact():
    fit = hji.infer(covariances=[[[2, 1], [1, 2]]] * 2, n_samples=[np.inf, 5000])
    assert "worth: exact; 5,000" in repr(fit)


def test_an_absent_edge_has_a_weight_of_zero_among_the_differences():
    result = example()
    result.graphs[result.graphs == 0] = 9e-87
    weights = result.differences()[["weight_wet", "weight_dry"]]
    assert weights.to_numpy().tolist() == [[0, -0.4], [0.6, 0]]
