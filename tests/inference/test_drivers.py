"""Unmeasured drivers and hubs, with a stationary model and with none."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from scipy import optimize
from scipy.linalg import expm

import hji_core as hji
from hji_support.covariance.statistics import SufficientStatistics
from hji_support.stationary import drivers
from hji_support.utils.linalg import correlations_of

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

NODES = 20
FED = np.arange(NODES) % 5 < 2


def driven(seed, acts, fed=(FED,)):
    """Return a graph, and a table for each condition, in some of which the drivers act."""
    rng = np.random.default_rng(seed)
    graph = hji.erdos_renyi(NODES, 0.16, seed=rng)
    C = np.linalg.inv(np.diag(graph.sum(axis=1) + 1) - graph)
    loadings = np.array(fed) * rng.uniform(0.5, 0.9, NODES) * np.sqrt(C.diagonal().mean())
    return graph, [
        hji.sample_signals(C + on * loadings.T @ loadings, 1500, seed=rng) for on in acts
    ]


def test_the_closed_form_is_the_maximum_of_the_likelihood():
    model = expm(0.3 * hji.erdos_renyi(6, 0.4, seed=0)) / 2
    R = correlations_of(hji.sample_covariance(model + 0.3, 200, seed=0))

    def loss(b):
        C = model + np.outer(b, b)
        return np.linalg.slogdet(C)[1] + np.trace(np.linalg.solve(C, R))

    best = optimize.minimize(loss, np.ones(6))
    data = SufficientStatistics(R[None], np.zeros((1, 6)), np.array([200.0]))
    found = drivers.likeliest(data, model[None], np.zeros(1), np.array([1]))
    assert abs(found.loadings[0, 0]) == pytest.approx(abs(best.x), abs=1e-3)
    assert found.gains[0, 0] == pytest.approx(loss(np.zeros(6)) - best.fun)


@pytest.mark.parametrize("shift", ["auto", "none"])
@pytest.mark.parametrize("seed", range(3))
def test_a_driver_leads_to_its_nodes_and_leaves_the_graph(seed, shift):
    graph, tables = driven(seed, [1, 1])
    fit = hji.infer(tables, shift=shift)
    assert fit.settings["hidden_kinds"] == ("driver",)
    assert np.array_equal(fit.hidden_edges[:, 0] > 0, [FED, FED])
    assert hji.edge_scores([graph, graph], 1.0 * (fit.probability > 0.5))["f_score"] > 0.9


def test_a_driver_in_one_condition_is_named_and_drawn_there_and_is_no_difference():
    _, (wet, dry) = driven(0, [1, 0])
    fit = hji.infer({"wet": wet, "dry": dry})
    assert fit.differences().empty and "H0, a driver in wet: drives 0, 1, 5, 6," in repr(fit)
    assert not fit.hidden_edges[1].any()
    figure = fit.plot()
    assert "H0" in {text.get_text() for text in figure.axes[0].texts}
    plt.close(figure)


@pytest.mark.parametrize("seed", range(3))
def test_a_driver_on_a_sensor_network_is_not_taken_for_gains(seed):
    graph = nx.to_numpy_array(nx.random_geometric_graph(30, 0.28, seed=seed))
    laplacian = np.diag(graph.sum(axis=1)) - graph
    C = expm(-2 * laplacian / laplacian.diagonal().mean())
    fed = np.arange(30) < 8
    driver = 0.5 * C.diagonal().mean() * np.outer(fed, fed)
    fit = hji.infer(
        covariances=hji.sample_covariance([C + driver, C], 1000, seed=seed), n_samples=1000
    )
    assert fit.settings["hidden_kinds"] == ("driver",) and fit.differences().empty
    assert np.array_equal(fit.hidden_edges[0, 0] > 0, fed)


def test_two_drivers_are_told_apart():
    other = np.arange(NODES) % 5 > 2
    fit = hji.infer(driven(0, [1, 1], fed=(FED, other))[1])
    assert {tuple(row > 0) for row in fit.hidden_edges[0]} == {tuple(FED), tuple(other)}


@pytest.mark.parametrize("seed", range(5))
def test_no_hidden_node_is_invented(seed):
    assert hji.infer(driven(seed, [0, 0])[1]).settings["hidden_nodes"] == 0


def test_with_no_model_a_hub_leads_to_its_neighbours():
    graph = np.pad(hji.erdos_renyi(NODES, 0.16, seed=0), (0, 1))
    graph[-1, :-1] = graph[:-1, -1] = 2 * FED
    C = np.linalg.inv(np.diag(graph.sum(axis=1) + 0.3) - graph)[:-1, :-1]
    fit = hji.infer(covariances=[C], n_samples=5000, shift="none")
    assert fit.settings["hidden_kinds"][0].endswith("hub")
    assert np.array_equal(fit.hidden_edges[0, 0] > 0, FED)


def test_with_no_model_a_possible_hidden_node_in_one_condition_is_no_difference():
    chain = np.eye(NODES + 1, k=1) + np.eye(NODES + 1, k=-1)
    chain[-1] = chain[:, -1] = 0
    starred = chain.copy()
    starred[-1, :-1:4] = starred[:-1:4, -1] = 5
    C = [np.linalg.inv(np.diag(A.sum(axis=1) + 1) - A) for A in (starred, chain)]
    C = hji.sample_covariance(hji.observed_block(C, [NODES]), 5000, seed=0)
    fit = hji.infer(covariances=C, n_samples=5000, shift="none")
    assert fit.settings["hidden_kinds"] == ("possible hub",)
    assert np.array_equal(np.flatnonzero(fit.hidden_edges[0, 0]), range(0, NODES, 4))
    assert fit.differences().empty


@pytest.mark.parametrize("seed", range(3))
def test_with_no_model_the_clique_of_a_possible_hub_is_not_firm_and_other_edges_are(seed):
    flows = np.eye(NODES + 1, k=1)  # A chain, whose head also feeds every fourth node.
    flows[0, 1::4] = 2
    mixing = np.linalg.inv(np.eye(NODES + 1) - 0.5 * flows)
    C = hji.sample_covariance((mixing.T @ mixing)[1:, 1:], 3000, seed=seed)
    fit = hji.infer(covariances=[C], n_samples=3000, shift="none")
    assert fit.settings["hidden_kinds"] == ("possible hub",)
    edges = (flows + flows.T)[1:, 1:] > 0
    assert 0.5 < fit.probability[0, ~edges].max() < 0.9 < np.median(fit.probability[0, edges])
