"""The search: where its steps go, and which of its fits are reported."""

import dataclasses

import numpy as np
import pytest

import hji_core as hji
from hji_support.covariance.cleaning import Cleaned
from hji_support.covariance.statistics import sufficient_statistics
from hji_support.stationary import moves, racing, search
from hji_support.stationary.model import Model
from hji_support.utils.linalg import to_matrices, to_pairs
from hji_support.utils.progress import progress

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

SAMPLES = 3000
GRAPHS = hji.related_graphs(hji.erdos_renyi(14, 0.25, seed=0), rewirings=2, seed=0)
C = hji.sample_covariance(hji.polynomial_covariance(GRAPHS, [1, 0.5, 0.3]), SAMPLES, seed=0)
DATA, ORDER = sufficient_statistics([Cleaned(C_k, SAMPLES) for C_k in C], standardize=False)
NODES = ORDER.nodes.argsort()
TRUTH = GRAPHS[np.ix_(ORDER.graphs.argsort(), NODES, NODES)]


@pytest.fixture
def races():
    with progress("test") as bar:
        yield racing.Racing(DATA, bar)


def start(graphs):
    model = Model("adjacency", "polynomial")
    return moves.begin(DATA, model, to_pairs(graphs), -DATA.log_deviations)


def found(fit):
    return to_matrices(fit.outcome.edges.present) > 0.5


def test_a_hopeless_fit_is_dropped_early(races):
    wrong = start(TRUTH[:, ::-1, ::-1])
    target = races.score(races.run(start(TRUTH)))
    assert races.run(wrong, target).steps < races.run(wrong).steps / 2


def test_a_race_is_won_by_the_true_graphs_wherever_they_stand(races):
    for place in range(3):
        starts = [start(np.roll(TRUTH, k - place, axis=(1, 2))) for k in range(3)]
        assert np.array_equal(found(races.race(starts, racing.NO_TARGET)), TRUTH > 0)


def test_a_fit_that_blows_up_while_it_is_calmed_is_not_reported(races):
    good = races.run(start(TRUTH))
    shaky = good.outcome._replace(gap=0.05)
    lost = dataclasses.replace(start(TRUTH[:, ::-1, ::-1]), last=shaky)
    assert np.array_equal(found(races.calmed(lost)), TRUTH > 0)


def test_rewiring_frees_the_node_with_wrong_edges_and_no_other(races):
    good = races.run(start(TRUTH))
    edges = to_matrices(good.at.edges)
    edges[1, 3] = edges[1, :, 3] = 0
    stuck = racing.step(dataclasses.replace(good, at=good.at._replace(edges=to_pairs(edges))))
    stuck = dataclasses.replace(stuck, last=stuck.outcome._replace(edges=good.outcome.edges))
    moved = to_matrices(moves.rewire(stuck).at.edges != stuck.at.edges)
    assert not moved[[0, 2]].any()
    assert np.flatnonzero(moved[1].sum(axis=1) > 1).tolist() == [3]


def test_a_climb_drops_a_hidden_node_that_is_not_there():
    with progress("test") as bar:
        searching = search.Search(DATA, None, ("adjacency",), bar)
        grown = searching.run(moves.add_hidden_node(searching.run(start(TRUTH)), guided=True))
        assert grown.hidden == 1 and searching.climb(grown).hidden == 0


@pytest.mark.parametrize("misfit, far", [(1.0, False), (10.0, True)])
def test_a_fit_that_is_far_from_the_data_warns_and_is_sure_of_nothing(monkeypatch, misfit, far):
    find = search.Search.find

    def with_that_misfit(self):
        best = find(self)
        return dataclasses.replace(best, last=best.outcome._replace(misfit=np.full(3, misfit)))

    monkeypatch.setattr(search.Search, "find", with_that_misfit)
    fit = hji.infer(covariances=C, n_samples=SAMPLES)
    assert any("stopped short" in text for text in fit.warnings) == far
    assert (fit.probability.max() < 0.9) == fit.differences().empty == far
    assert np.array_equal(fit.probability > 0.5, GRAPHS > 0)
