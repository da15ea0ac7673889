"""Each claim of `infer` where it is false: that edges are shared, a node hidden, an edge sure."""

import re

import numpy as np
import pytest
from scipy.linalg import expm

import hji_core as hji

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

NODES = 16
ROUTES = pytest.mark.parametrize("shift", ["auto", "none"])


def laplacian(A):
    return np.diag(A.sum(axis=1)) - A


def heat(A):
    return expm(-1.6 * laplacian(A) / A.sum(axis=1).mean())


def graphical(A):
    return np.linalg.inv(np.eye(len(A)) - 0.85 * A / np.linalg.eigvalsh(A)[-1])


def graph(rng):
    weights = np.triu(rng.uniform(0.5, 1, (NODES, NODES)), 1)
    return hji.erdos_renyi(NODES, 0.22, seed=rng) * (weights + weights.T)


def f_score(graphs, probability):
    return hji.edge_scores(graphs, 1.0 * (probability > 0.5))["f_score"]


def gain_from_sharing(alike, rows, shift):
    gains = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        graphs = [graph(rng)] * 2 if alike else [graph(rng), graph(rng)]
        tables = [hji.sample_signals(graphical(A), rows, seed=rng) for A in graphs]
        apart = np.vstack([hji.infer([X], shift=shift).probability for X in tables])
        together = hji.infer(tables, shift=shift).probability
        gains.append(f_score(graphs, together) - f_score(graphs, apart))
    return np.mean(gains)


@ROUTES
def test_sharing_helps_equal_graphs_and_does_little_harm_to_unrelated_ones(shift):
    assert gain_from_sharing(True, 100, shift) > 0.06
    assert gain_from_sharing(False, 2000, shift) > -0.03


@ROUTES
def test_unrelated_graphs_are_said_to_differ_and_equal_ones_are_not(shift):
    rng = np.random.default_rng(0)
    A, B = graph(rng), graph(rng)
    equal, unrelated = (
        hji.infer([hji.sample_signals(heat(G), 2000, seed=rng) for G in pair], shift=shift)
        for pair in [(A, A), (A, B)]
    )
    common = [int(re.search(r"in common: (\d+)%", repr(fit))[1]) for fit in (equal, unrelated)]
    assert common[0] > 90 and common[1] < 40 and equal.differences().empty
    listed = unrelated.differences()
    changed = (A > 0) != (B > 0)
    assert changed[listed.source, listed.target].all() and len(listed) > changed.sum() / 4


@ROUTES
def test_one_odd_table_gets_neither_the_edges_nor_the_driver_of_the_others(shift):
    rng = np.random.default_rng(1)
    A, B = graph(rng), graph(rng)
    driver = 0.5 * np.outer(*[np.arange(NODES) % 2] * 2)
    C = [graphical(A) + driver] * 6 + [graphical(B)]
    fit = hji.infer(hji.sample_signals(C, 1500, seed=rng), shift=shift)
    assert fit.probability[6][(A > 0) & (B == 0)].max() < 0.5
    assert fit.hidden_edges[:6, 0].any(axis=1).all() and not fit.hidden_edges[6].any()


@pytest.mark.parametrize("seed", range(4))
def test_a_table_of_another_kind_is_fitted_apart_and_one_of_the_same_kind_is_not(seed):
    rng = np.random.default_rng(seed)
    A, B = graph(rng), graph(rng)
    driver = 0.3 * np.outer(*[np.arange(NODES) % 2] * 2)
    tables = list(hji.sample_signals([heat(A) + driver] * 4, 1500, seed=rng))
    assert "fitted_apart" not in hji.infer(tables).settings

    directed = np.linalg.inv(np.eye(NODES) - np.triu(B) / 2)
    tables[seed] = rng.standard_normal((1500, NODES)) @ directed
    graphs = [B if k == seed else A for k in range(4)]
    for nudge in (0, 1e-7):
        fit = hji.infer([X * rng.normal(1, nudge, X.shape) for X in tables])
        assert fit.settings["fitted_apart"] == (seed,) and f"table {seed}," in repr(fit)
        assert min(map(f_score, graphs, fit.probability)) > 0.85
        assert list(fit.hidden_edges[:, 0].any(axis=1)) == [k != seed for k in range(4)]


READINGS = {
    "heat": lambda A, rng: hji.sample_signals(heat(A), 3000, seed=rng),
    "noisy": lambda A, rng: hji.sample_signals(graphical(A) + np.eye(NODES), 3000, seed=rng),
    "yes or no": lambda A, rng: 1.0 * (hji.sample_signals(graphical(A), 3000, seed=rng) > 1),
}


@ROUTES
@pytest.mark.parametrize("readings", READINGS)
def test_a_filter_or_a_noisy_sensor_is_no_hidden_node(readings, shift):
    kinds = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        graphs = hji.related_graphs(graph(rng), 2, seed=rng)
        fit = hji.infer([READINGS[readings](A, rng) for A in graphs], shift=shift)
        kinds.append(fit.settings["hidden_kinds"])
    assert all("possible" in kind for found in kinds for kind in found)
    assert sum(map(bool, kinds)) <= 2


def test_the_smooth_mode_of_a_short_table_is_no_sure_driver():
    for seed in range(24):
        rng = np.random.default_rng(seed)
        C = np.linalg.inv(laplacian(hji.erdos_renyi(14, 0.25, seed=rng)) + 0.5 * np.eye(14))
        fit = hji.infer([hji.sample_signals(C, 80, seed=rng)], shift="none")
        assert "driver" not in fit.settings["hidden_kinds"] and len(fit.edges())


@pytest.mark.parametrize("seed", range(3))
def test_one_driver_stays_one_driver_when_the_seventh_digit_changes(seed):
    rng = np.random.default_rng(seed)
    graphs = hji.related_graphs(graph(rng), seed=rng)
    X = hji.sample_signals([heat(A) for A in graphs], 1000, seed=rng)
    X += 0.7 * X.std() * rng.standard_normal((3, 1000, 1)) * (np.arange(NODES) < 7)
    for _ in range(3):
        fit = hji.infer(X * (1 + 1e-7 * rng.standard_normal(X.shape)))
        assert fit.settings["hidden_kinds"] == ("driver",)


def test_what_is_sure_on_directed_signals_is_an_edge():
    real = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A = graph(rng)
        mixing = np.linalg.inv(np.eye(NODES) - 0.6 * np.triu(A))
        fit = hji.infer([rng.standard_normal((1000, NODES)) @ mixing for _ in range(2)])
        real += list(np.array([A, A])[fit.probability > 0.99] > 0)
    assert len(real) > 200 and np.mean(real) > 0.95


def test_the_settings_the_summary_and_the_figure_give_one_verdict():
    places = np.random.default_rng(0).random((20, 2))
    field = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.5)
    fit = hji.infer([hji.sample_signals(field, 150, seed=0)])
    assert fit.settings["stationary_weight"] == 0 and not fit.settings["explained"]
    assert "No stationary model was used" in repr(fit)
    assert "not used" in fit.plot_fit().get_suptitle()
