"""`spectrum`, against closed forms, and its tests where their hypotheses hold and where not."""

import pickle

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.linalg import expm
from scipy.signal import lfilter
from sklearn.covariance import ledoit_wolf

import hji_core as hji

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

GRAPH = hji.erdos_renyi(12, 0.3, seed=0)
GRID = nx.to_numpy_array(nx.grid_2d_graph(3, 4))
STAR = nx.to_numpy_array(nx.star_graph(7))
NAMES = list("abcdefghijkl")


def laplacian(A):
    return np.diag(A.sum(axis=1)) - A


def heat(A, rows, seed):
    return hji.sample_signals(expm(-0.6 * laplacian(A)), rows, seed=seed)


def diffusing(A, rows, seed):
    """Return a recording in which each frequency has a memory of its own."""
    values, V = np.linalg.eigh(laplacian(A))
    kicks = np.random.default_rng(seed).normal(size=(len(A), rows))
    waves = [
        lfilter([1], [1, -0.9 * np.exp(-0.2 * v)], k) for v, k in zip(values, kicks, strict=True)
    ]
    return (V @ waves).T


@pytest.mark.parametrize("shift", ["laplacian", "adjacency", "normalised"])
def test_the_power_is_the_square_of_the_filters_response(shift):
    normalised = nx.normalized_laplacian_matrix(nx.Graph(GRAPH)).toarray()
    S = {"laplacian": laplacian(GRAPH), "adjacency": GRAPH, "normalised": normalised}[shift]
    X = 7 + hji.sample_signals(hji.polynomial_covariance(S, [1, 0.2]), 30_000, seed=0)
    found = hji.spectrum(X, GRAPH, shift=shift)
    assert np.allclose(found.frequencies, np.linalg.eigvalsh(S))
    assert np.allclose(found.power, (1 + 0.2 * found.frequencies) ** 2, rtol=0.03)
    assert found.power.sum() == pytest.approx(X.var(axis=0, ddof=1).sum(), rel=1e-3)


def test_on_a_cycle_it_is_the_periodogram_of_the_fft():
    X = np.random.default_rng(0).normal(size=(5, 8))
    power = (abs(np.fft.fft(X - X.mean(axis=0), norm="ortho")) ** 2).sum(axis=0) / 4
    order = np.argsort(-np.cos(2 * np.pi * np.arange(8) / 8))
    assert np.allclose(hji.spectrum(X, nx.cycle_graph(8)).power, power[order])


def test_the_p_value_is_bartletts():
    X = heat(GRAPH, 300, 0)
    R = np.corrcoef((X @ np.linalg.eigh(laplacian(GRAPH))[1]).T)
    statistic = -(300 - 1 - (2 * 12 + 5) / 6) * np.linalg.slogdet(R)[1]
    found = hji.spectrum(X, GRAPH, independent=True)
    assert found.p_value == pytest.approx(stats.chi2.sf(statistic, 66), abs=0.002)


def less_mean(X):
    return X - X.mean(axis=1, keepdims=True)


STATIONARY = {
    "few rows": (GRAPH, lambda A, rng: heat(A, 18, rng)),
    "repeated eigenvalues": (STAR, lambda A, rng: heat(A, 200, rng)),
    "memory": (GRID, lambda A, rng: lfilter([1], [1, -0.9], heat(A, 300, rng), axis=0)),
    "memory by frequency": (GRAPH, lambda A, rng: diffusing(A, 400, rng)),
    "mean subtracted": (GRAPH, lambda A, rng: less_mean(heat(A, 200, rng))),
    "gaps": (
        GRID,
        lambda A, rng: np.where(rng.random((200, 12)) < 0.03, np.nan, heat(A, 200, rng)),
    ),
}


@pytest.mark.parametrize("kind", STATIONARY)
def test_the_true_graph_is_rejected_no_more_often_than_the_level(kind):
    A, draw = STATIONARY[kind]
    rng = np.random.default_rng(0)
    p = np.array([hji.spectrum(draw(A, rng), A, missing="keep").p_value for _ in range(300)])
    assert np.isfinite(p).mean() > 0.95 and (p < 0.05).sum() <= stats.binom.ppf(0.99, 300, 0.05)


def test_heavy_tails_lower_what_the_rows_are_worth_by_their_kurtosis():
    X = heat(GRAPH, 20_000, 0) / np.sqrt(np.random.default_rng(1).chisquare(10, (20_000, 1)))
    assert hji.spectrum(X, GRAPH).samples == pytest.approx(20_000 * (10 - 4) / (10 - 2), rel=0.03)


def test_a_graph_that_is_nearly_right_is_rejected_but_explains_most():
    rewired = hji.related_graphs(GRAPH, 2, rewirings=1, seed=0)[1]
    true, near = (hji.spectrum(heat(GRAPH, 400, 0), A) for A in (GRAPH, rewired))
    assert near.p_value < 0.001 and near.p_relabelled == 0.005
    assert 0.5 < near.explained < 0.95 < true.explained


def test_a_shuffled_graph_passes_as_seldom_as_chance_and_explains_little():
    rng = np.random.default_rng(0)
    orders = (rng.permutation(12) for _ in range(200))
    found = [hji.spectrum(heat(GRAPH, 100, rng), GRAPH[np.ix_(o, o)]) for o in orders]
    assert sum(each.p_relabelled <= 0.05 for each in found) <= stats.binom.ppf(0.99, 200, 0.05)
    assert np.mean([each.explained for each in found]) < 0.1
    assert hji.spectrum(heat(GRAPH, 100, 0), 1 - np.eye(12)).p_relabelled == 1


def test_five_rows_give_no_test_but_a_model_that_beats_ledoit_and_wolfs():
    A = nx.to_numpy_array(nx.grid_2d_graph(5, 5))
    C = np.linalg.inv(laplacian(A) + 0.1 * np.eye(25))
    ours, theirs = [], []
    for seed in range(10):
        X, new = np.split(hji.sample_signals(C, 305, seed=seed), [5])
        found = hji.spectrum(X, A, independent=True)
        ours.append(found.model.score(new))
        theirs.append(stats.multivariate_normal(X.mean(0), ledoit_wolf(X)[0]).logpdf(new).mean())
    assert np.mean(ours) > np.mean(theirs) + 1
    assert np.isnan(found.p_value) and "too few" in repr(found)


TURNED = pd.DataFrame(GRAPH, NAMES, NAMES).iloc[::-1, ::-1]


@pytest.mark.parametrize(
    "graph", [TURNED, nx.from_pandas_adjacency(TURNED), sparse.csr_array(GRAPH), GRAPH > 0]
)
def test_the_graph_may_be_of_any_kind_and_is_matched_by_name(graph):
    X = heat(GRAPH, 100, 0)
    found = pickle.loads(pickle.dumps(hji.spectrum(pd.DataFrame(X, columns=NAMES), graph)))
    assert np.allclose(found.power, hji.spectrum(X, GRAPH).power)
    figure = found.plot()
    assert np.array_equal(figure.axes[0].lines[0].get_ydata(), found.power)
    plt.close(figure)


def test_a_code_is_set_aside_and_a_stuck_node_is_named():
    table = pd.DataFrame(heat(GRAPH, 300, 0), columns=NAMES)
    coded = table.copy()
    coded.loc[7, "c"] = -999
    with pytest.warns(hji.DataWarning, match="-999 in node 'c', row 7"):
        assert np.allclose(
            hji.spectrum(coded, GRAPH).power, hji.spectrum(table, GRAPH).power, rtol=0.05
        )
    with pytest.warns(hji.DataWarning, match="'c' is constant"):
        assert hji.spectrum(table.assign(c=1), GRAPH).p_value < 0.001


@pytest.mark.parametrize(
    ("change", "graph", "message"),
    [
        (lambda t: t.assign(a=t.a.shift()), GRAPH, "missing='keep'"),
        (lambda t: t.assign(a=np.inf), GRAPH, "no finite number"),
        (lambda t: [t, t], GRAPH, "one table"),
        (lambda t: t, GRAPH[1:, 1:], r"shape \(11, 11\)"),
        (lambda t: t, np.triu(GRAPH), "graph is not symmetric"),
        (lambda t: t, laplacian(GRAPH), "not its Laplacian"),
        (lambda t: t, 0 * GRAPH, "no edges"),
        (lambda t: t.rename(columns={"a": "z"}), TURNED, r"graph has nothing for \['z'\]"),
        (lambda t: t.drop(columns="a"), TURNED, "12 nodes, and the signals 11"),
    ],
)
def test_bad_input_is_explained(change, graph, message):
    with pytest.raises(ValueError, match=message):
        hji.spectrum(change(pd.DataFrame(heat(GRAPH, 50, 0), columns=NAMES)), graph)
