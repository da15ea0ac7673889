"""`infer` as a user meets it: accuracy on each kind of signal, invariance and warnings."""

import io
import warnings
from unittest import mock

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

import hji_core as hji
from hji_support.results import diagnostics, posterior
from hji_support.stationary import initialisation
from hji_support.tables.alignment import Tables

pytestmark = pytest.mark.filterwarnings("error::hji_core.DataWarning", "error::RuntimeWarning")


def family(seed, nodes=14, count=3):
    base = hji.erdos_renyi(nodes, 3.5 / nodes, seed=seed)
    return hji.related_graphs(base, count, rewirings=2, seed=seed)


def laplacians(graphs):
    return abs(graphs).sum(axis=2)[..., None] * np.eye(graphs.shape[1]) - graphs


def normalised(graphs):
    scale = graphs.sum(axis=2).clip(1) ** -0.5
    return graphs * scale[:, None] * scale[..., None]


def graphical(graphs):
    own = np.random.default_rng(0).uniform(0.1, 3, graphs.shape[1])
    return np.linalg.inv(laplacians(graphs) + np.diag(own))


KINDS = {
    "polynomial": lambda graphs: hji.polynomial_covariance(graphs, seed=0),
    "markov": lambda graphs: hji.markov_covariance(graphs, seed=0),
    "heat": lambda graphs: expm(-0.4 * laplacians(graphs)),
    "walk": lambda graphs: expm(2.5 * normalised(graphs)),
    "graphical": graphical,
}


def draw(seed, kind="polynomial", samples=3000, hidden="random", graphs=None):
    """Return the observed graphs, their signals, and the hidden node's edges."""
    graphs = family(seed) if graphs is None else graphs
    lost = hji.choose_hidden(graphs, 1, hidden, seed=seed) if hidden else []
    covariances = hji.observed_block(KINDS[kind](graphs), lost)
    signals = hji.sample_signals(covariances, samples, seed=seed)
    return hji.observed_block(graphs, lost), signals, np.delete(graphs[:, lost], lost, axis=2)


def f_score(truth, fit):
    return hji.edge_scores(abs(truth), fit.graphs * (fit.probability > 0.5))["f_score"]


def warned(*arguments, **options):
    """Return a fit and its warnings, having checked that the user saw each of them."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = hji.infer(*arguments, **options)
    assert sorted(str(warning.message) for warning in caught) == sorted(fit.warnings)
    assert all(text in repr(fit) for text in fit.warnings)
    return fit, " ".join(fit.warnings)


@pytest.mark.parametrize(
    "kind, shift, name",
    [
        ("polynomial", "adjacency", "polynomial"),
        ("markov", "adjacency", "monotone, high-pass"),
        ("heat", "Laplacian", "monotone, low-pass"),
        ("walk", "normalised", "monotone, low-pass"),
        ("graphical", "precision", "monotone, low-pass"),
    ],
)
def test_it_finds_the_graphs_the_model_and_a_hidden_hub(kind, shift, name):
    truth, signals, links = draw(0, kind, samples=10_000, hidden="highest")
    fit = hji.infer(signals)
    # Where gains may be fitted, a precision matrix fixes its weights only up to those gains.
    assert hji.graph_error(truth, fit.graphs) < (0.2 if kind == "graphical" else 0.05)
    assert (fit.settings["shift"], fit.settings["filter"]) == (shift, name)
    assert fit.converged and fit.settings["explained"] and fit.settings["fit"] > 0.95
    assert fit.hidden_edges.shape == links.shape
    assert ((fit.hidden_edges > 0.1) != (links > 0)).sum() <= 0.1 * links.sum()
    assert len(set(fit.hidden_neighbours) ^ set(np.flatnonzero(links.mean(axis=0) > 0.5))) <= 1
    assert np.array_equal(fit.signs, truth)


@pytest.mark.parametrize("kind", ["polynomial", "markov", "heat"])
def test_no_hidden_node_is_invented(kind):
    fit = hji.infer(draw(1, kind, hidden=None)[1])
    assert fit.hidden_edges.shape == (3, 0, 14) and not fit.hidden_neighbours


@pytest.mark.parametrize("refine", [True, False])
def test_settings_keep_the_keys_that_were_released(refine):
    settings = warned(draw(1, "markov")[1], refine=refine)[0].settings
    assert {"estimator", "explained", "residual", "beta", "gamma", "mu"} <= set(settings)


def test_a_shift_can_be_fixed_and_the_right_one_costs_least():
    _, signals, _ = draw(2, "heat", hidden=None)
    fits = {shift: warned(signals, shift=shift)[0] for shift in ["Laplacian", "adjacency"]}
    assert [fit.settings["shift"] for fit in fits.values()] == list(fits)
    assert fits["Laplacian"].objective < fits["adjacency"].objective
    with pytest.raises(ValueError, match="Unknown shift='modularity'"):
        hji.infer(signals, shift="modularity")
    with pytest.raises(ValueError, match="needs refine=True"):
        hji.infer(signals, shift="laplacian", refine=False)


def test_a_polynomial_is_tried_though_its_partial_correlations_look_sparse():
    scores = []
    for seed in range(8):
        graphs = family(seed, nodes=16, count=1)
        weights = np.triu(np.random.default_rng(seed).uniform(0.5, 1, (16, 16)))
        graphs *= weights + weights.T
        covariances = hji.polynomial_covariance(graphs, [1, 0.2, 0.3])
        scores.append(f_score(graphs, warned(hji.sample_signals(covariances, 1500, seed=seed))[0]))
    assert np.sum(np.array(scores) > 0.95) >= 7


def test_a_laplacian_settles_on_hundreds_of_nodes():
    graphs = family(0, nodes=300, count=1)
    covariances = np.linalg.inv(laplacians(graphs) + 0.3 * np.eye(300))
    fit = warned(hji.sample_signals(covariances, 2000, seed=0), shift="Laplacian")[0]
    assert fit.converged and fit.settings["explained"] and not fit.settings["gains"]
    assert f_score(graphs, fit) > 0.98


def test_the_convex_fit_takes_the_adjacency_in_any_spelling():
    signals = draw(1, "markov")[1]
    named = warned(signals, shift="Adjacency", refine=False)[0]
    assert np.array_equal(named.graphs, warned(signals, refine=False)[0].graphs)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_it_recovers_unequal_weights_for_any_number_of_graphs(count):
    weights = np.triu(np.random.default_rng(0).uniform(0.3, 1.5, (14, 14)), 1)
    base = nx.to_numpy_array(nx.watts_strogatz_graph(14, 4, 0.3, seed=0)) * (weights + weights.T)
    rng = np.random.default_rng(0)
    graphs = hji.related_graphs(base, count, rewirings=2, seed=rng)
    covariances = hji.polynomial_covariance(graphs, seed=rng)
    hidden = hji.choose_hidden(graphs, 1, "random", seed=rng)
    signals = hji.sample_signals(hji.observed_block(covariances, hidden), 50_000, seed=rng)
    assert hji.graph_error(hji.observed_block(graphs, hidden), warned(signals)[0].graphs) < 0.03


@pytest.mark.parametrize("kind", ["polynomial", "graphical"])
def test_negative_edges_keep_their_sign(kind):
    flips = np.triu(np.random.default_rng(3).choice([-1, 1, 1], (14, 14)), 1)
    truth, signals, _ = draw(3, kind, graphs=family(3) * (flips + flips.T), hidden=None)
    fit = hji.infer(signals)
    assert fit.graphs.min() >= 0 and np.array_equal(fit.signs, truth)


def merely_stationary(seed):
    """Return graphs, and exact covariances with a random power at each frequency."""
    rng = np.random.default_rng(seed)
    graphs = hji.related_graphs(hji.erdos_renyi(seed=rng), seed=rng)
    V = np.linalg.eigh(graphs)[1]
    return graphs, V * rng.uniform(0.05, 1, (3, 1, 20)) @ V.mT


@pytest.mark.parametrize("seed", range(4))
def test_stationarity_alone_is_enough_for_exact_covariances(seed):
    graphs, exact = merely_stationary(seed)
    fit = hji.infer(covariances=exact, n_samples=np.inf)
    assert fit.settings["filter"] == "arbitrary" and hji.graph_error(graphs, fit.graphs) < 0.01


def test_the_last_resort_is_dropped_if_it_explains_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    exact = np.cov(rng.standard_normal((8, 20)))[None]  # No sparse graph lies behind it.
    wrong = np.eye(1, 28)
    fits = []
    for edges in (None, wrong):
        templates = mock.Mock(return_value=edges)
        monkeypatch.setattr(initialisation, "templates", templates)
        with warnings.catch_warnings(action="ignore"):
            fits.append(hji.infer(covariances=exact, n_samples=np.inf))
        templates.assert_called_once()
    assert np.array_equal(fits[0].graphs, fits[1].graphs) and not fits[1].settings["explained"]


def test_the_general_estimator_needs_only_stationarity():
    graphs, exact = merely_stationary(0)
    general = hji.infer(covariances=exact, n_samples=np.inf, refine=False)
    assert general.settings["estimator"] == "general" and general.settings["residual"] < 0.01
    assert hji.graph_error(graphs, general.graphs) < 0.1


FLAWS = {
    "units": lambda X, rng: X * rng.lognormal(0, 2, X.shape[2]),
    "standardised": lambda X, rng: X / X.std(axis=1, keepdims=True),
    "memory": lambda X, rng: lfilter([1], [1, -0.95], X, axis=1),
    "drift": lambda X, rng: X + np.linspace(0, 3, X.shape[1])[:, None] * rng.random(X.shape[2]),
    "skew": lambda X, rng: np.exp(2 * X),
    "ratings": lambda X, rng: np.digitize(X / X.std(), [-1.3, -0.5, 0.5, 1.3]),
    "heavy tails": lambda X, rng: X / np.sqrt(rng.chisquare(5, (*X.shape[:2], 1))),
    "average reference": lambda X, rng: X - X.mean(axis=2, keepdims=True),
    "common drive": lambda X, rng: X + rng.normal(0, 0.5, (*X.shape[:2], 1)),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_of_measurement_leaves_the_graphs(flaw):
    truth, signals, _ = draw(4, "heat", samples=1000, hidden=None)
    assert f_score(truth, hji.infer(FLAWS[flaw](signals, np.random.default_rng(4)))) > 0.93


def test_a_stray_code_is_named_and_does_no_harm():
    truth, signals, _ = draw(5)
    tables = [pd.DataFrame(X, index=range(100, 3100)).add_prefix("n") for X in signals]
    tables[1].loc[321, "n4"] = -99
    fit, text = warned(tables)
    assert "table 1: 1, led by -99 in node 'n4', row 321" in text and f_score(truth, fit) == 1
    assert tables[1].loc[321, "n4"] == -99


def test_proportions_are_read_as_log_ratios():
    truth, signals, _ = draw(6, "heat", hidden=None)
    fit, text = warned(np.exp(signals) / np.exp(signals).sum(axis=2, keepdims=True))
    assert "constant sum" in text and f_score(truth, fit) > 0.95


@pytest.mark.parametrize("nodes, count, samples", [(3, 1, 500), (8, 50, 60), (60, 4, 50)])
def test_it_works_at_any_size(nodes, count, samples):
    base = nx.to_numpy_array(nx.path_graph(nodes))
    graphs = hji.related_graphs(base, count, rewirings=1, seed=0)
    signals = hji.sample_signals(hji.polynomial_covariance(graphs, [1, 0.3]), samples, seed=0)
    assert f_score(graphs, warned(signals)[0]) > 0.9


@pytest.mark.parametrize("memory", [0, 0.6, 0.95, 1])
def test_unrelated_nodes_give_no_edges_and_every_method_copes(memory, tmp_path):
    noise = np.random.default_rng(7).standard_normal((3, 300, 12))
    fit, text = warned(lfilter([1], [1, -memory], noise, axis=1))
    assert "white noise" in text and not fit.graphs.any()
    assert fit.edges().empty and fit.differences().empty and not fit.to_networkx()[0].edges
    if not memory:
        for figure in (fit.plot(), fit.plot_fit(), fit.plot_differences()):
            figure.savefig(io.BytesIO())
            plt.close(figure)
        fit.save(tmp_path / "empty.npz")
        assert repr(hji.Result.load(tmp_path / "empty.npz")) == repr(fit)


def test_one_white_table_borrows_no_edges():
    truth, signals, _ = draw(8, "heat", hidden=None)
    signals[1] = np.random.default_rng(8).standard_normal(signals[1].shape)
    fit, text = warned(signals)
    assert "No edges were found in table 1" in text and not fit.graphs[1].any()
    assert np.array_equal(fit.signs[::2], truth[::2])


def test_a_common_drive_alone_is_no_graph():
    rng = np.random.default_rng(9)
    fit, text = warned(rng.standard_normal((3, 500, 12)) + rng.standard_normal((3, 500, 1)))
    assert fit.edges().empty and len(fit.hidden_neighbours) == 12 and "drive" in text


def test_differences_are_the_rewired_pairs_and_no_others():
    truth, signals, _ = draw(10, "heat", hidden=None)
    listed = hji.infer(signals).differences()
    real = np.argwhere(np.triu(truth.any(axis=0) & ~truth.all(axis=0)))
    assert sorted(zip(listed.source, listed.target, strict=True)) == [*map(tuple, real)]
    covariances = [expm(-time * laplacians(truth)[0]) for time in (0.2, 0.4, 0.6)]
    alike = [hji.sample_signals(C, 300 * k, seed=k) for k, C in enumerate(covariances, 1)]
    assert hji.infer(alike).differences().empty


def test_probabilities_are_calibrated_where_samples_are_few():
    chances, edges = [], []
    for seed in range(4):
        truth, signals, _ = draw(seed, "graphical", samples=80)
        chances.append(warned(signals)[0].probability)
        edges.append(truth > 0)
    chances, edges = np.array(chances), np.array(edges)
    assert ((chances > 0.05) & (chances < 0.9)).mean() > 0.05
    assert edges[chances > 0.9].mean() > 0.9 and edges[chances < 0.05].mean() < 0.05


def test_units_offsets_order_and_number_types_change_nothing():
    _, signals, _ = draw(1)
    before, fit = signals.copy(), hji.infer(signals)
    assert np.array_equal(signals, before)
    nodes, graphs = np.random.default_rng(0).permutation(13), [2, 0, 1]
    changed = [unit * (X + 1e4) for unit, X in zip([1e-140, 1, 1e140], signals, strict=True)]
    other = hji.infer([changed[k][:, nodes] for k in graphs])
    assert other.graphs == pytest.approx(fit.graphs[np.ix_(graphs, nodes, nodes)], abs=1e-4)
    assert other.hidden_edges == pytest.approx(fit.hidden_edges[graphs][..., nodes], abs=1e-4)
    direct = hji.infer(covariances=[np.cov(X.T) for X in signals], n_samples=3000)
    assert direct.graphs == pytest.approx(fit.graphs, abs=1e-4)
    for other in (signals.astype("float32"), (1e4 * signals).round().astype(int)):
        assert hji.infer(other).graphs == pytest.approx(fit.graphs, abs=0.01)


def test_standardising_makes_units_irrelevant():
    truth, signals, _ = draw(5, "heat")
    stretched = signals * np.r_[100, np.ones(12)]
    one, two = (hji.infer(X, standardize=True) for X in (signals, stretched))
    assert one.graphs == pytest.approx(two.graphs, abs=1e-4) and f_score(truth, one) > 0.95


def test_frequencies_single_out_true_edges_on_any_number_of_workers():
    truth, signals, _ = draw(3, "heat")
    one, two = (hji.infer(signals, resamples=2, n_jobs=n) for n in (1, 2))
    assert np.array_equal(one.frequency, two.frequency)
    assert one.frequency[truth > 0].mean() > 0.9 and one.frequency[truth == 0].mean() < 0.05


@pytest.mark.parametrize("refine", [True, False])
def test_signals_on_no_sparse_graph_draw_a_warning(refine):
    rng = np.random.default_rng(0)
    mixed = rng.standard_normal((3, 2000, 13)) @ rng.standard_normal((3, 13, 13))
    assert "no sparse" in warned(mixed, refine=refine)[1].lower()


def test_tables_that_fit_do_not_hide_one_that_does_not():
    signals = draw(0, "heat", hidden=None, graphs=family(0, count=6))[1]
    rng = np.random.default_rng(0)
    signals[0] = rng.standard_normal((3000, 14)) @ (np.eye(14) + rng.normal(0, 0.15, (14, 14)))
    fit, said = warned(signals)
    alone = warned(signals[:1])[0]
    assert not fit.settings["explained"] and "does not suit table 0," in said
    assert fit.settings["misfit"] == pytest.approx(alone.settings["misfit"], rel=0.1)
    assert fit.probability[0] == pytest.approx(alone.probability[0], abs=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_a_model_that_is_used_though_far_from_the_tables_says_so(seed):
    signals = draw(seed, samples=10_000, hidden=None)[1]
    assert "far from" not in warned(signals)[1]

    rng = np.random.default_rng(seed)
    crosstalk = np.eye(14) + rng.normal(0, 0.02, (3, 14, 14))
    for nudge in (0, 1e-7):
        fit, said = warned(signals @ crosstalk * rng.normal(1, nudge, signals.shape))
        assert "far from at least one table" in said and fit.probability.max() < 0.9


def test_few_samples_twins_and_totals_draw_a_warning():
    _, signals, _ = draw(4, "heat", hidden=None)
    assert "transposed" in warned(signals[:, :8])[1]
    assert "too few samples" in warned(signals[:, :40], refine=False)[1]
    assert "(0, 14)" in warned(np.dstack([signals, signals[..., :1]]), refine=False)[1]
    total = np.dstack([signals, signals.sum(axis=2)])
    assert "Node 14 is a linear combination" in warned(total, refine=False)[1]


def test_likely_edges_that_are_too_faint_to_list_draw_a_warning(monkeypatch):
    def with_one_heavy_edge(graphs):
        peaks = graphs.max(axis=(1, 2), keepdims=True)
        return np.where(graphs == peaks, 1, graphs / peaks / 20)

    truth, signals, _ = draw(1, "heat", hidden=None)
    monkeypatch.setattr(posterior, "unit_peak", with_one_heavy_edge)
    fit, said = warned(signals)
    assert "threshold=0" in said and len(fit.edges()) == 3
    assert len(fit.edges(threshold=0)) == np.count_nonzero(truth) / 2


def test_a_fit_that_has_not_settled_says_so(monkeypatch):
    monkeypatch.setattr(posterior, "CONVERGED", 0)
    with pytest.warns(hji.ConvergenceWarning, match="did not settle"):
        assert not hji.infer(draw(0, "heat")[1]).converged


@pytest.mark.parametrize("nodes, words", [(100, ""), (500, "minutes"), (3000, "hours")])
def test_only_a_long_fit_is_announced(nodes, words, capsys):
    diagnostics.announce(Tables(tuple(range(nodes)), (0, 1, 2), np.ones(3)), fits=1)
    said = capsys.readouterr().err
    assert words in said and bool(said) == bool(words)


@pytest.mark.parametrize("count, samples", [(3, 30), (10, 12)])
def test_more_nodes_than_samples_still_give_sparse_graphs(count, samples):
    rng = np.random.default_rng(0)
    graphs = hji.related_graphs(hji.erdos_renyi(60, 0.07, seed=rng), count, seed=rng)
    fit, said = warned(hji.sample_signals(KINDS["heat"](graphs), samples, seed=rng))
    assert "too few samples" in said and "No sparse" not in said
    scores = hji.edge_scores(graphs, 1.0 * (fit.probability > 0.5))
    assert scores["precision"] > 0.8 and scores["recall"] > 0.4
