"""`solve` with a price for each pair, a penalty and constraints, against a plain cvxpy program."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import hji_core as hji

pytestmark = pytest.mark.filterwarnings("error::hji_core.ConvergenceWarning")

K, N = 2, 7
NAMES = list("abcdefg")
GRAPHS = hji.related_graphs(hji.erdos_renyi(N + 1, 0.4, seed=0), K, seed=0)
C = hji.sample_covariance(hji.polynomial_covariance(GRAPHS, seed=0), 1000, seed=0)[:, 1:, 1:]
WEIGHTS = dict(beta=2.0, gamma=10.0, eta=3.0, mu=100.0, delta=0.1)
PAIRS = ~np.eye(N, dtype=bool)


def prices(seed):
    """Return prices over two decades, of which about a sixth are free and a sixth forbidden."""
    chance = np.triu(np.random.default_rng(seed).random((K, N, N)), 1)
    chance += chance.mT
    return np.select([chance < 1 / 6, chance > 5 / 6], [0, np.inf], 10 ** (3 * chance - 1.5))


def optimum(alpha, previous=1, scale="degrees", penalty=None, constraints=None):
    """Solve one round, written out from the paper with a variable for each entry."""
    S = [cp.Variable((N, N)) for _ in C]
    P = [cp.Variable((N, N)) for _ in C]
    costs = np.broadcast_to(alpha / (previous + WEIGHTS["delta"]), C.shape)
    total = WEIGHTS["beta"] * cp.sum(cp.abs(S[0] - S[1]))
    total += WEIGHTS["eta"] * cp.sum(cp.norm(cp.vstack(P), axis=0))
    rules = constraints(S, P) if constraints else []
    for k in range(K):
        free = np.isfinite(costs[k]) & PAIRS
        total += cp.sum(cp.multiply(np.where(free, costs[k], 0), S[k]))
        total += WEIGHTS["gamma"] * cp.sum(cp.norm(P[k], axis=0))
        total += WEIGHTS["mu"] * cp.sum_squares(C[k] @ S[k] + P[k] - S[k] @ C[k] - P[k].T)
        degrees = cp.sum(S[k], axis=1)
        rules += [S[k] >= 0, S[k] == S[k].T, S[k][~free] == 0]
        rules.append(degrees >= 1 if scale == "degrees" else degrees[0] == 1)
    total += penalty(S, P) if penalty else 0
    return cp.Problem(cp.Minimize(total), rules).solve("CLARABEL")


def extended(**options):
    return hji.solve(C, **WEIGHTS | dict(solver="cvxpy", scale="degrees", rounds=2) | options)


@pytest.mark.parametrize("solver", ["admm", "cvxpy"])
@pytest.mark.parametrize("scale", ["first", "degrees"])
@pytest.mark.parametrize("seed", range(4))
def test_prices_by_pair_reach_the_optimum_within_the_gap_in_each_round(seed, scale, solver):
    alpha = prices(seed) if seed else prices(seed)[0]
    fit = extended(alpha=alpha, scale=scale, solver=solver)
    for step, previous in zip(fit.history, [1, fit.history[0].graphs], strict=True):
        best = optimum(alpha, previous, scale)
        assert best * (1 - 1e-6) <= step.objective <= best * (1 + step.gap + 1e-6)
        assert step.gap <= 1e-3 and not (step.graphs * np.isinf(alpha)).any()


VARIANTS = itertools.product(
    ["group", "nuclear", "none"], ["squared", "norm"], ["adjacency", "laplacian"]
)


@pytest.mark.parametrize("seed, variant", list(enumerate(VARIANTS)), ids=str)
def test_the_certificate_holds_with_prices_in_every_variant(seed, variant):
    options = dict(zip(["hidden", "residual", "shift"], variant, strict=True))
    options |= dict(alpha=prices(seed), rounds=1)
    fast, best = extended(solver="admm", **options), extended(**options).objective
    assert best * (1 - 1e-6) <= fast.objective <= best * (1 + fast.history[0].gap + 1e-6)


def test_prices_cost_admm_few_more_steps():
    def steps(alpha):
        return sum(step.iterations for step in extended(alpha=alpha, solver="admm").history)

    assert np.mean([steps(prices(seed)) for seed in range(5)]) < 2 * steps(1)


def test_equal_prices_are_one_price_whatever_the_diagonal():
    alpha = np.where(PAIRS, 2, np.nan)
    assert np.array_equal(hji.solve(C, alpha=alpha).graphs, hji.solve(C, alpha=2).graphs)


def test_a_forbidden_edge_is_absent_even_if_admm_is_cut_short():
    with pytest.warns(hji.ConvergenceWarning):
        fit = extended(alpha=prices(1), solver="admm", max_iterations=1)
    assert not fit.graphs[np.isinf(prices(1))].any() and fit.graphs.sum(axis=2).min() > 0.999


def test_labelled_prices_are_matched_by_name():
    named = [pd.DataFrame(matrix, NAMES, NAMES) for matrix in C]
    tables = [
        pd.DataFrame(matrix, NAMES, NAMES).iloc[::-1, np.roll(range(N), 2)] for matrix in prices(1)
    ]
    for alpha, plain in [(tables, prices(1)), (tables[0], prices(1)[0])]:
        assert np.array_equal(
            hji.solve(named, alpha=alpha).graphs, hji.solve(C, alpha=plain).graphs
        )
    with pytest.raises(ValueError, match=r"nothing for \['c'\]"):
        hji.solve(named, alpha=tables[0].drop(columns="c"))


def spread(S, P):
    return 3 * sum(cp.sum_squares(graph) for graph in S) + cp.norm1(P[0] - P[1])


def known(S, P):
    return [S[0][1, 4] >= 0.7, cp.sum(S[1], axis=1) <= 1.5, P[1][:, 2] == 0]


@pytest.mark.parametrize(
    "added",
    [
        {"penalty": spread},
        {"constraints": known},
        {"penalty": spread, "constraints": known},
        {"penalty": lambda S, P: cp.sum_squares(S[0]) - 1000},
        {"penalty": lambda S, P: -5 * cp.sum(cp.log(cp.sum(S[0], axis=1)))},
    ],
)
def test_what_is_added_acts_in_every_round(added):
    fit = extended(**added)
    for step, previous in zip(fit.history, [1, fit.history[0].graphs], strict=True):
        assert step.objective == pytest.approx(optimum(1, previous, **added), rel=1e-5)
        assert step.objective != pytest.approx(optimum(1, previous), rel=1e-3)
    assert fit.converged


def test_an_extended_result_prints_saves_and_pickles(tmp_path):
    alpha = pd.DataFrame(prices(1)[0])
    fit = extended(alpha=alpha, penalty=lambda S, P: 0, constraints=lambda S, P: S[0] <= 2)
    fit.save(tmp_path / "fit.npz")
    for again in (hji.Result.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_equal(again.settings, fit.settings)
        assert again.settings["extensions"] == ("penalty", "constraints")
        assert repr(again) == repr(fit) and "alpha=one for each pair," in repr(fit)


def changed(places, value):
    alpha = np.ones((K, N, N))
    for place in places:
        alpha[place] = value
    return alpha


@pytest.mark.parametrize(
    "options, message",
    [
        ({"penalty": spread, "solver": "admm"}, 'penalty= needs solver="cvxpy"'),
        ({"constraints": known, "solver": "admm"}, 'constraints= needs solver="cvxpy"'),
        ({"constraints": []}, "a function of"),
        ({"penalty": lambda S, P: -cp.sum_squares(S[0])}, "penalty is not convex"),
        ({"penalty": lambda S, P: S[0]}, "one scalar"),
        ({"penalty": lambda S, P: None}, "one scalar"),
        ({"penalty": lambda S, P: -1e6 * cp.sum(P[0])}, "unbounded"),
        ({"constraints": lambda S, P: [S[0] <= 9, cp.norm(S[0][0]) >= 1]}, "1, .* not convex"),
        ({"constraints": lambda S, P: None}, "list of cvxpy constraints"),
        ({"constraints": lambda S, P: [S[0][0, 1] == cp.Variable(boolean=True)]}, "not convex"),
        ({"constraints": lambda S, P: [S[0] <= 0.01]}, "cannot be met"),
        ({"constraints": known, "alpha": changed([(0, 1, 4), (0, 4, 1)], np.inf)}, "cannot be met"),
        ({"alpha": changed([(1, 2, 3)], 2)}, "not symmetric at nodes 2 and 3"),
        ({"alpha": changed([(1, 2, 3)], np.inf)}, "not symmetric"),
        ({"alpha": changed([(1, 2, 3), (1, 3, 2)], -1)}, "negative at nodes 2 and 3"),
        ({"alpha": changed([(1, 2, 3), (1, 3, 2)], np.nan)}, "NaN"),
        ({"alpha": changed([(1, 2), np.s_[1, :, 2]], np.inf)}, "every edge of node 2 in graph 1"),
        ({"alpha": np.ones((N + 1, N + 1))}, r"shape \(7, 7\)"),
        ({"alpha": np.inf}, "finite"),
    ],
)
def test_an_error_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        extended(**options)


@pytest.mark.parametrize("solver", ["admm", "cvxpy"])
def test_a_node_that_needs_no_degree_may_be_cut_off(solver):
    alpha = changed([(1, 2), np.s_[1, :, 2]], np.inf)
    assert not extended(alpha=alpha, scale="first", solver=solver).graphs[1, 2].any()
