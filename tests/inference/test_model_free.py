"""The model-free route, and the choice between it and a stationary model."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power
from scipy.stats import norm

import hji_core as hji
from hji_support.estimate import Edges, Estimate, change_bound
from hji_support.inference.averaging import choose
from hji_support.model_free import low_rank, strengths
from hji_support.model_free.spike_and_slab import spike_and_slab

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")


def groups(seed, rows, graphs=None):
    """Return a graph, and tables from a Gaussian graphical model on it or on the `graphs`."""
    graph = hji.erdos_renyi(14, 0.22, seed=seed)
    graphs = np.array([graph] * len(rows)) if graphs is None else graphs(graph)
    covariances = np.linalg.inv(np.eye(14) - 0.9 * graphs / np.linalg.eigvalsh(graph)[-1])
    rng = np.random.default_rng(seed)
    return graph, [
        hji.sample_signals(C, M, seed=rng) for C, M in zip(covariances, rows, strict=True)
    ]


def test_the_spike_and_slab_is_bayes_rule():
    values = np.linspace(-1, 1, 9)
    slab = 0.1 * norm.pdf(values, 0, np.hypot(0.5, 0.2))
    noise = norm.pdf(values, 0, 0.2)
    found = spike_and_slab(values, 0.2**2, 0.1, 0.5)
    assert found.chance == pytest.approx(slab / (slab + 0.9 * noise))
    assert found.log_bayes_factor == pytest.approx(np.log(slab / noise + 0.9))


@pytest.mark.parametrize("seed", range(5))
def test_the_tree_is_networkxs(seed):
    R = np.corrcoef(np.random.default_rng(seed).standard_normal((9, 15)))
    tree = nx.to_numpy_array(nx.maximum_spanning_tree(nx.Graph(R**2)))
    assert np.array_equal(abs(strengths._tree(R - np.eye(9))) > 1 - 1e-12, tree > 0)


def test_a_strong_chain_is_sure_of_every_link_and_of_no_pair_that_skips_a_node():
    steps = abs(np.arange(15)[:, None] - np.arange(15))
    fit = hji.infer([hji.sample_signals(0.95**steps, 500, seed=0)], shift="none")
    assert np.array_equal(fit.probability[0] > 0.9, steps == 1) and not fit.warnings


@pytest.mark.parametrize("power", [-2, -1, 0.5])
def test_the_jacobian_of_a_power_is_the_numerical_one(power):
    C = np.cov(np.random.default_rng(0).standard_normal((4, 12)))
    upper = np.triu_indices(4)
    root = fractional_matrix_power(C, 0.5)
    found = low_rank.box_cox(C[None])[low_rank.POWERS.index(power)]
    scales = np.sqrt(np.outer(*[fractional_matrix_power(C, power).diagonal()] * 2))

    def moved(i, j, step):
        E = np.zeros((4, 4))
        E[i, j] = E[j, i] = step
        return (fractional_matrix_power(C + root @ E @ root, power) / power / scales)[upper]

    slopes = [(moved(i, j, 1e-6) - moved(i, j, -1e-6)) / 2e-6 for i, j in np.transpose(upper)]
    assert found.log_jacobian[0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)


@pytest.mark.parametrize("weight, sign", [(0.7, 1), (0.3, -1)])
def test_an_average_does_not_cancel_a_graph_against_its_negative(weight, sign):
    weights = np.array([[1.0, 0, -1]])
    edges = Edges(weights, 1.0 * (weights > 0), 1.0 * (weights < 0))
    first = Estimate(edges, np.zeros(3), None, 0, SimpleNamespace(weight=weight))
    second = first._replace(edges=Edges(-7 * weights, edges.negative, edges.positive))
    found = choose(first, second).edges
    assert found.weights == pytest.approx(sign * weights)
    assert found.positive - found.negative == pytest.approx(sign * weights)


def test_the_chance_of_a_difference_is_a_tight_bound_for_every_joint_distribution():
    joint = np.random.default_rng(0).dirichlet(np.full(9, 0.2), (15, 15)).reshape(15, 15, 3, 3)
    margins = np.array([joint.sum(axis=3), joint.sum(axis=2)])
    bound = change_bound(Edges(None, margins[..., 0], margins[..., 1]))
    slack = 1 - np.trace(joint, axis1=2, axis2=3) - bound
    assert -1e-12 < slack.min() < 1e-3


def test_white_noise_leaves_its_edges_unknown_and_differs_from_nothing():
    graph, tables = groups(0, (1000, 1000))
    tables[1] = np.random.default_rng(0).standard_normal((1000, 14))
    fit = hji.infer(tables)
    assert fit.differences(0.1).empty and "edges unknown" in repr(fit)
    assert 0.1 < fit.probability[1][graph > 0].min() <= fit.probability[1].max() < 0.5


def test_the_stationary_model_stands_alone_only_where_it_is_clearly_right():
    graphs = hji.related_graphs(hji.erdos_renyi(14, 0.25, seed=0), seed=0)
    signals = hji.sample_signals(hji.polynomial_covariance(graphs, seed=0), 2000, seed=0)
    assert hji.infer(signals).settings["stationary_weight"] == 1
    places = np.random.default_rng(0).random((20, 2))
    field = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.5)
    fit = hji.infer([hji.sample_signals(field, 500, seed=0)])
    assert fit.settings["stationary_weight"] < 0.5 and "direct correlation" in repr(fit)
    nearest = np.argsort(-field, axis=1)[:, 1]
    assert (fit.probability[0, np.arange(20), nearest] > 0.5).mean() > 0.9


def test_a_fit_that_explains_the_data_plainly_is_not_outvoted_by_sure_false_edges():
    rng = np.random.default_rng(0)
    graphs = hji.related_graphs(hji.erdos_renyi(11, 0.3, seed=rng), rewirings=2, seed=rng)
    C = hji.sample_covariance(hji.polynomial_covariance(graphs, [1, 0.5, 0.3]), 200, seed=rng)
    free = hji.infer(covariances=C, n_samples=200, shift="none")
    assert not np.array_equal(free.probability > 0.5, graphs > 0)
    assert np.array_equal(hji.infer(covariances=C, n_samples=200).probability > 0.5, graphs > 0)


def test_few_rows_invent_no_differences_and_sure_edges_are_edges():
    listed, real = 0, []
    for seed in range(8):
        graph, tables = groups(seed, (30, 30))
        fit = hji.infer(tables)
        listed += len(fit.differences()) > 0
        real += list(np.array([graph] * 2)[fit.probability > 0.9])
    assert listed <= 1 and len(real) > 20 and np.mean(real) > 0.85


def test_an_edge_that_changes_sign_is_a_difference():
    def turned(graph):
        i, j = np.argwhere(graph)[0]
        other = graph.copy()
        other[i, j] = other[j, i] = -1
        return np.array([graph, other])

    graph, tables = groups(0, (2000, 2000), turned)
    listed = hji.infer(tables).differences()
    assert listed[["source", "target"]].to_numpy().tolist() == np.argwhere(graph)[:1].tolist()
    assert listed.weight_0[0] * listed.weight_1[0] < 0


def test_each_cause_gets_one_warning_however_many_tables_have_it():
    tables = groups(0, (20, 20, 20, 20))[1]
    texts = [text for text in hji.infer(tables).warnings if "too few samples" in text]
    assert len(texts) == 1 and "tables 0, 1, 2, 3" in texts[0]


def test_subtracting_each_rows_mean_makes_few_negative_edges():
    signs = []
    for seed in range(6):
        _, tables = groups(seed, (2000, 2000))
        fit = hji.infer([X - X.mean(axis=1, keepdims=True) for X in tables], shift="none")
        signs += list(fit.edges().sign)
    assert np.mean(np.array(signs) < 0) < 0.25
