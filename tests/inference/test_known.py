"""`infer(known=)`: what the user knows of the edges."""

import numpy as np
import pandas as pd
import pytest

import hji_core as hji

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

NODES = 14
ROUTES = pytest.mark.parametrize("shift", ["auto", "none"])


def example(seed, rows):
    """Return a graph, its signals, and a mask of half of the pairs."""
    rng = np.random.default_rng(seed)
    A = hji.erdos_renyi(NODES, 0.25, seed=rng)
    C = np.linalg.inv(np.diag(A.sum(axis=1) + 0.5) - A)
    half = np.triu(rng.random(A.shape) < 0.5, 1)
    return A, hji.sample_signals(C, rows, seed=rng), half | half.T


def listed(fit, condition=0):
    edges = fit.edges().query("condition == @condition")
    found = np.zeros((NODES, NODES), dtype=bool)
    found[edges.source, edges.target] = True
    return found | found.T


@ROUTES
def test_it_is_obeyed_and_helps_with_the_other_pairs(shift):
    errors = np.zeros(2)
    for seed in range(8):
        A, X, told = example(seed, 80)
        fit = hji.infer([X], shift=shift, known=np.where(told, A, np.nan))
        assert np.array_equal(listed(fit)[told], A[told] > 0)
        assert np.array_equal(fit.probability[0][told], A[told])
        assert not any("contradict" in text for text in fit.warnings)
        errors += [(listed(f) != A)[~told].sum() for f in (fit, hji.infer([X], shift=shift))]
    assert errors[0] < errors[1]


@ROUTES
@pytest.mark.parametrize("claim", [0, 1])
def test_a_false_claim_is_obeyed_in_its_own_condition_and_named(shift, claim):
    A = np.eye(NODES, k=1) + np.eye(NODES, k=-1)
    X = hji.sample_signals([np.linalg.inv(np.eye(NODES) - 0.4 * A)] * 2, 3000, seed=0)
    i, j = (2, 9) if claim else (2, 3)
    known = np.full((2, NODES, NODES), np.nan)
    known[1, i, j] = claim
    fit = hji.infer(X, shift=shift, known=known)
    assert listed(fit, 1)[i, j] == claim != listed(fit, 0)[i, j]
    assert any(f"1 flatly contradict known= for [({i}, {j})]" in text for text in fit.warnings)


def test_labels_are_matched_by_name_and_knowing_nothing_changes_nothing():
    A, X, told = example(0, 200)
    names = [f"n{i}" for i in range(NODES)]
    tables = {"rest": pd.DataFrame(X, columns=names)}
    known = pd.DataFrame(np.where(told, A, np.nan), names, names)
    plain = hji.infer(tables, known=known.to_numpy())
    assert np.array_equal(
        hji.infer(tables, known={"rest": known.iloc[::-1, ::-1]}).graphs, plain.graphs
    )
    assert np.array_equal(hji.infer(tables, known=known * np.nan).graphs, hji.infer(tables).graphs)


@pytest.mark.parametrize(
    "known, options, words",
    [
        (np.eye(3), {}, "shape"),
        (np.full((NODES, NODES), 0.5), {}, "not 1, 0 or NaN at nodes 0 and 1"),
        (np.tri(NODES), {}, "not symmetric"),
        (np.zeros((NODES, NODES)), {"refine": False}, "refine=True"),
    ],
)
def test_bad_knowledge_is_refused(known, options, words):
    with pytest.raises(ValueError, match=words):
        hji.infer([example(0, 50)[1]], known=known, **options)


@pytest.mark.parametrize("claim", [0, 1])
def test_every_pair_may_be_known(claim):
    fit = hji.infer([example(0, 200)[1]], known=np.full((NODES, NODES), claim))
    assert len(fit.edges()) == claim * NODES * (NODES - 1) // 2
