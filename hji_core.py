"""Joint inference of several graphs with hidden nodes from stationary signals.

`infer` takes signals and returns graphs, and `compare` tests whether conditions differ.
`spectrum` tests and uses a graph that you already have.
`solve` is the convex program of Rey, Buciulea, Navarro, Segarra and Marques (ICASSP 2022).
K graphs share N nodes, of which O (`n` in the code) are observed and H are hidden.
The machinery is in the private package `hji_support`. Heavy libraries are imported where
first needed, so that importing this module is quick.
"""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hji_support.convex.admm import Admm, State
from hji_support.convex.extensions import Extension, Extensions
from hji_support.convex.problem import (
    HiddenPenalty,
    Program,
    Residual,
    Round,
    Scale,
    Shift,
    Solver,
    check_memory,
)
from hji_support.covariance.cleaning import Cleaned
from hji_support.covariance.moments import far_values, moments_of
from hji_support.covariance.prewhitening import persistence
from hji_support.experiments.datasets import fetch, load_students
from hji_support.experiments.sweeps import stored_sweep, sweep
from hji_support.inference.flow import Estimator
from hji_support.io.reading import read_signals
from hji_support.plotting.drawing import COLORS
from hji_support.plotting.plots import plot_graphs, plot_matrices, slider
from hji_support.results import comparison, diagnostics, stability
from hji_support.results.model import Model
from hji_support.results.record import Settings
from hji_support.results.result import Result
from hji_support.results.spectrum import Spectrum, bartlett, stationary_model
from hji_support.stationary.search import allowed_shifts
from hji_support.tables.alignment import gather, labelled_covariances
from hji_support.tables.conversion import by_condition
from hji_support.tables.labels import is_plain
from hji_support.tables.quality import data_warnings
from hji_support.tables.weights import (
    edge_prices,
    given_graph,
    graph_weights,
    known_edges,
    pair_weights,
)
from hji_support.utils.exceptions import ConvergenceWarning, DataWarning
from hji_support.utils.linalg import ROUNDING, outer
from hji_support.utils.progress import progress
from hji_support.utils.resources import blas
from hji_support.utils.types import Array, Degree, Missing, Seed, ShiftChoice
from hji_support.utils.validation import (
    choose,
    comparable,
    hidden_mask,
    require,
    require_counts,
    require_positive,
    symmetric_stack,
)

if TYPE_CHECKING:
    import networkx as nx

__version__ = "0.2.0"
__all__ = [
    "COLORS", "ConvergenceWarning", "DataWarning", "Model", "Result", "choose_hidden", "compare",
    "edge_scores", "erdos_renyi", "fetch", "graph_error", "graph_filter", "infer", "load_students",
    "markov_covariance", "observed_block", "plot_graphs", "plot_matrices",
    "polynomial_covariance", "read_signals", "related_graphs", "sample_covariance",
    "sample_signals", "slider", "solve", "spectrum", "stored_sweep", "sweep",
]  # fmt: skip


# ---- 1. Graphs and stationary signals ------------------------------------------------

_MOST_DRAWS = 10_000  # If none of these is connected, p is too low to be worth waiting for.
_MARKOV_MARGIN = 0.01  # The authors' value. It keeps the precision matrix positive definite.
_MARKOV_COUPLING = (0.9, 1)  # The authors' range for φ, which makes neighbours depend strongly.


def erdos_renyi(n_nodes: int = 20, p: float = 0.2, *, seed: Seed = None) -> Array:
    """Draw the adjacency of a connected graph whose edges have probability `p`."""
    from scipy.sparse.csgraph import connected_components

    rng = np.random.default_rng(seed)
    for _ in range(_MOST_DRAWS):
        upper = np.triu(rng.random((n_nodes, n_nodes)) < p, 1)
        n_components, _ = connected_components(upper, directed=False)
        if n_components == 1:
            return (upper | upper.T).astype(float)
    raise ValueError(f"No connected graph on {n_nodes} nodes was drawn: raise p={p}.")


def related_graphs(
    base: ArrayLike | nx.Graph, n_graphs: int = 3, *, rewirings: int = 3, seed: Seed = None
) -> Array:
    """Return (K, N, N) adjacencies: `base`, a matrix or networkx graph, then copies.

    Each rewiring of a copy picks a node and moves one of its edges, with its weight,
    to a node that was not its neighbour.
    """
    import networkx as nx

    rng = np.random.default_rng(seed)
    first = nx.to_numpy_array(base) if isinstance(base, nx.Graph) else base
    graphs = np.repeat(symmetric_stack([first], "base"), n_graphs, axis=0)
    for graph, _ in itertools.product(graphs[1:], range(rewirings)):
        free = (graph == 0) & ~np.eye(len(graph), dtype=bool)
        movable = np.flatnonzero(graph.any(axis=1) & free.any(axis=1))
        require(movable.size, "An empty or complete base cannot be rewired: use another.")
        node = rng.choice(movable)
        old = rng.choice(np.flatnonzero(graph[node]))
        new = rng.choice(np.flatnonzero(free[node]))
        graph[node, new] = graph[new, node] = graph[node, old]
        graph[node, old] = graph[old, node] = 0
    return graphs


def graph_filter(shift: ArrayLike, taps: ArrayLike) -> Array:
    """Return ``taps[0] I + taps[1] S + ...`` for one shift operator S or a stack.

    `taps` is (L,), or (K, L) for one filter per graph.
    """
    S = np.asarray(shift, dtype=float)
    H = np.zeros_like(S)
    for tap in np.asarray(taps, dtype=float).T[::-1]:  # Horner's rule.
        H = H @ S + np.multiply.outer(tap, np.eye(S.shape[-1]))
    return H


def polynomial_covariance(
    shift: ArrayLike, taps: int | ArrayLike = 3, *, seed: Seed = None
) -> Array:
    """Return the covariance H² of white noise passed through a graph filter H.

    `taps` holds the coefficients, or says how many to draw for each graph on (-1, 1).
    """
    if isinstance(taps, int | np.integer):
        taps = np.random.default_rng(seed).uniform(-1, 1, (*np.shape(shift)[:-2], taps))
    H = graph_filter(shift, taps)
    return H @ H.mT


def markov_covariance(shift: ArrayLike, *, seed: Seed = None) -> Array:
    """Return the inverse of (0.01 - smallest eigenvalue) I + φS, with φ on (0.9, 1)."""
    S = np.asarray(shift, dtype=float)
    phi = np.random.default_rng(seed).uniform(*_MARKOV_COUPLING, S.shape[:-2])
    taps = np.stack([_MARKOV_MARGIN - np.linalg.eigvalsh(S)[..., 0], phi], axis=-1)
    return np.linalg.inv(graph_filter(S, taps)).astype(float)


def _square_root(covariance: ArrayLike) -> Array:
    values, vectors = np.linalg.eigh(np.asarray(covariance, dtype=float))
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT


def sample_signals(covariance: ArrayLike, n_samples: int, *, seed: Seed = None) -> Array:
    """Draw Gaussian signals, samples by nodes: (M, N), or (K, M, N) for a stack."""
    root = _square_root(covariance)
    shape = (*root.shape[:-2], n_samples, root.shape[-1])
    return np.random.default_rng(seed).standard_normal(shape) @ root


def sample_covariance(covariance: ArrayLike, n_samples: int, *, seed: Seed = None) -> Array:
    """Draw the sample covariance of `n_samples` zero-mean Gaussian signals.

    Bartlett's decomposition skips the signals, so a million cost no more than ten.
    """
    require(n_samples >= 1, "n_samples must be at least 1.")
    rng = np.random.default_rng(seed)
    root = _square_root(covariance)
    rank = np.arange(min(int(n_samples), root.shape[-1]))
    factor = np.tril(rng.standard_normal((*root.shape[:-1], len(rank))))
    lengths = rng.chisquare(n_samples - rank, (*root.shape[:-2], len(rank)))
    factor[..., rank, rank] = np.sqrt(lengths)
    factor = root @ factor
    return factor @ factor.mT / n_samples


def choose_hidden(
    graphs: ArrayLike, n_hidden: int = 1, how: Degree = "lowest", *, seed: Seed = None
) -> NDArray[np.intp]:
    """Pick nodes to hide: of "lowest" or "highest" degree in graph 0, or at "random"."""
    choose("how", how, *get_args(Degree))
    degrees = np.count_nonzero(np.array(graphs, ndmin=3)[0], axis=1)
    require(0 <= n_hidden < len(degrees), f"Hide from 0 to {len(degrees) - 1} nodes.")
    chance = np.random.default_rng(seed).random(len(degrees))
    key = {"lowest": degrees, "highest": -degrees, "random": chance}[how]
    return np.sort(np.argsort(key, kind="stable")[:n_hidden])


def observed_block(matrices: ArrayLike, hidden: ArrayLike) -> Array:
    """Drop the rows and columns of the `hidden` nodes from a matrix or a stack.

    `hidden` lists the nodes' numbers, or is a mask with True for each hidden node.
    """
    whole = np.asarray(matrices, dtype=float)
    unseen = hidden_mask(hidden, whole.shape[-1])
    return np.delete(np.delete(whole, unseen, -1), unseen, -2)


# ---- 2. Scoring a recovery -----------------------------------------------------------


def graph_error(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Return the paper's error: the mean over graphs of ‖S - Ŝ‖² / ‖S‖².

    Every graph is first scaled to a largest magnitude of 1. An empty estimate scores 1.
    """
    true, found = comparable(truth, estimate)
    errors = ((true - found) ** 2).sum(axis=(1, 2)) / (true**2).sum(axis=(1, 2))
    return float(errors.mean())


def edge_scores(truth: ArrayLike, estimate: ArrayLike, threshold: float = 0.1) -> dict[str, float]:
    """Return the "precision", "recall" and "f_score" of edges, pooled over graphs.

    An estimated edge counts when it exceeds `threshold` times its graph's largest.
    Signs are ignored, so a negative edge is an edge.
    """
    true, found = comparable(truth, estimate)
    real = np.triu(true != 0, 1)
    claimed = np.triu(abs(found) > threshold, 1)
    hits = (real & claimed).sum()
    return {
        "precision": float(hits / max(claimed.sum(), 1)),
        "recall": float(hits / real.sum()),
        "f_score": float(2 * hits / (real.sum() + claimed.sum())),
    }


# ---- 3. What a fit returns -----------------------------------------------------------
# `solve` and `infer` return a `Result`, which gives a `Model`. hji_support/results defines both.

Result.__module__ = Model.__module__ = __name__  # Pickles then hold their public names.
_Round = Round  # Results pickled by earlier releases look for it under this name.


# ---- 4. The paper's program ----------------------------------------------------------

_CLARABEL_STEP = 0.9  # Shorter than Clarabel's own, which can stall on badly scaled weights.
_LEAST_OBJECTIVE = 1e-6  # An optimum of zero has no relative gap.


def _cvxpy_terms(program: Program, edges: Any, A: list[Any], P: list[Any]) -> Iterator[Any]:
    """Yield the terms of eq-joint-program in book/joint.ipynb, but for the edges' own costs.

    `edges` holds the upper triangles of the adjacencies `A`, so each counts twice.
    """
    import cvxpy as cp

    for k, C in enumerate(program.C):
        S = cp.diag(cp.sum(A[k], axis=1)) - A[k] if program.laplacian else A[k]
        R = (C @ S + P[k] - S @ C - P[k].T)[np.triu_indices(len(C), 1)]
        yield program.mu[k] * (2 * cp.sum_squares(R) if program.squared else 2**0.5 * cp.norm(R))
        if program.hidden == "group":
            yield program.gamma[k] * cp.sum(cp.norm(P[k], axis=0))
        elif program.hidden == "nuclear":
            yield program.gamma[k] * cp.normNuc(P[k])
    for k, m in itertools.combinations(range(len(A)), 2):
        yield 2 * program.beta[k, m] * cp.norm1(edges[k] - edges[m])
        if program.eta[k, m]:
            yield program.eta[k, m] * cp.sum(cp.norm(cp.vstack([P[k], P[m]]), axis=0))


def _cvxpy_scale(program: Program, A: list[Any]) -> Iterator[Any]:
    """Yield the constraints on the degrees, which rule out the empty graph."""
    import cvxpy as cp

    fixed = np.isfinite(program.upper)
    floored = (program.lower > 0) & ~fixed
    for graph in A:
        degrees = cp.sum(graph, axis=1)
        if floored.any():
            yield degrees[floored] >= program.lower[floored]
        if fixed.any():
            yield degrees[fixed] == program.upper[fixed]


def _cvxpy_solver(program: Program, extensions: Extensions) -> Callable[[Array], Round]:
    """State the program once. Return a function that solves it for the costs α W."""
    import cvxpy as cp
    from scipy import sparse

    K, n, _ = program.C.shape
    i, j = np.triu_indices(n, 1)
    # One unknown per edge, which `mirror` copies to both of its places in the matrix.
    places = (np.r_[i * n + j, j * n + i], np.tile(np.arange(len(i)), 2))
    mirror = sparse.csr_array((np.ones(2 * len(i)), places), shape=(n * n, len(i)))
    edges = cp.Variable((K, len(i)), nonneg=True)
    costs = cp.Parameter((K, len(i)))
    A = [cp.reshape(mirror @ edges[k], (n, n), order="C") for k in range(K)]
    lifted = program.hidden != "none"
    P = [cp.Variable((n, n)) if lifted else cp.Constant(np.zeros((n, n))) for _ in A]
    terms = [2 * cp.sum(cp.multiply(costs, edges)), *_cvxpy_terms(program, edges, A, P)]
    constraints = [*_cvxpy_scale(program, A), *extensions.rules(A, P)]
    if (forbidden := ~program.allowed[:, i, j]).any():
        constraints.append(edges[forbidden] == 0)
    problem = cp.Problem(cp.Minimize(sum(terms) + extensions.term(A, P)), constraints)
    require(not problem.is_mixed_integer(), "Integer variables are not convex: relax them.")

    def solve_round(weights: Array) -> Round:
        costs.value = np.where(forbidden, 0, weights[:, i, j])
        # These are the steps of `problem.solve`, which would discard Clarabel's dual objective.
        options = {"max_step_fraction": _CLARABEL_STEP}
        data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=options)
        try:
            raw = chain.solve_via_data(problem, data, solver_opts=options)
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # Judged below.
                problem.unpack_results(raw, chain, inverse)
        except cp.SolverError as error:
            raise extensions.failure("in an error") from error
        if problem.status not in ("optimal", "optimal_inaccurate"):
            raise extensions.failure(problem.status)
        objective = float(problem.value)  # At the answer, unlike the solver's own `opt_val`.
        bound = problem.solution.opt_val - (raw.obj_val - raw.obj_val_dual)
        gap = abs(objective - bound) / max(abs(objective), _LEAST_OBJECTIVE)
        return Round(
            graphs=np.array([graph.value for graph in A]).clip(0) * program.allowed,
            lifting=np.array([lifting.value for lifting in P]),
            objective=objective,
            iterations=problem.solver_stats.num_iters or 0,
            gap=gap if problem.status == "optimal" else np.inf,  # Otherwise the bound may be false.
        )

    return solve_round


def solve(
    covariances: Any,
    *,
    alpha: ArrayLike = 1.0,
    beta: ArrayLike = 5.0,
    gamma: ArrayLike = 100.0,
    eta: ArrayLike = 5.0,
    mu: ArrayLike = 1000.0,
    delta: float = 1e-3,
    rounds: int = 5,
    hidden: HiddenPenalty = "group",
    residual: Residual = "squared",
    scale: Scale = "first",
    shift: Shift = "adjacency",
    solver: Solver = "admm",
    tolerance: float = 1e-3,
    max_iterations: int = 50_000,
    min_change: float = 0.0,
    start: Result | None = None,
    penalty: Extension | None = None,
    constraints: Extension | None = None,
) -> Result:
    r"""Solve the paper's program, with weights of your choosing.

    Each round minimises, over graphs S and liftings P,

    .. math::
        & \sum_k \langle \alpha_k \circ W_k, S_k \rangle + \gamma_k \|P_k\|_{2,1}
          + \mu_k \|C_k S_k + P_k - S_k C_k - P_k^\top\|_F^2 \\
        & + \sum_{k<l} \beta_{kl} \|S_k - S_l\|_1 + \eta_{kl} \|[P_k; P_l]\|_{2,1}

    where W = 1 / (S + δ) comes from the round before, starting from S = 1.

    The weights depend on the units of C, and poor ones can multiply the error several times.
    With no true graph to tune them on, use ``infer(refine=False)``, which needs none. The
    defaults are the authors' for their second test case. These are their settings for each:

    ==========================  =====  ====  =============  =====  ====  ======
    Test case                   alpha  beta  gamma          eta    mu    rounds
    ==========================  =====  ====  =============  =====  ====  ======
    1, with 1, 2 or ≥ 3 hidden  0.01   0.1   5, 2.64, 3.79  0.001  100   5
    1, ``hidden="nuclear"``     0.01   1     100            0      100   10
    1, ``hidden="none"``        0.01   0.1   0              0      1     10
    2, polynomial               1      5     100            5      1000  10
    2, Markov                   1      5     1e4            10     1e6   10
    3, students                 1      50    100            25     1000  10
    ==========================  =====  ====  =============  =====  ====  ======

    Their code also has ``residual="norm"``, ``min_change=0.01`` and ``scale="degrees"``, or
    ``scale="first_at_least"`` in the two rows that set `hidden`.

    Parameters
    ----------
    covariances : (K, O, O) array, or a list or dict of matrices
        One symmetric matrix per graph. Labelled rows and columns are matched by name.
    alpha : number, one per graph, or (O, O) or (K, O, O) array
        The price of an edge, which may differ by pair, as a distance does. Zero makes an edge
        free, and ``np.inf`` forbids it. A matrix is symmetric, and its diagonal is ignored.
        Here and below, a labelled table, dict or Series is matched by name.
    gamma, mu : number, or one per graph
        Prices of columns of P, and of the residual.
    beta, eta : number, or one per pair in the order (0, 1), (0, 2), ..., or (K, K) array
        Prices of differing edges, and of differing columns of P.
    delta, rounds, min_change : number
        Reweighting ends after `rounds`, or once the objective moves by under `min_change`.
    hidden : "group", "nuclear" or "none"
        Price P as above, or by its nuclear norm with no η term, or hold it at zero.
    residual : "squared" or "norm"
        Whether the residual's norm is squared.
    scale : "first", "first_at_least" or "degrees"
        The first node's degree is 1, or at least 1, or every degree is at least 1.
    shift : "adjacency" or "laplacian"
        The matrix that commutes with C. The result holds adjacencies either way.
        With a Laplacian, prefer ``scale="first"`` and put a well-connected node first.
    solver : "admm" or "cvxpy"
        The fast solver, or the reference through Clarabel.
    tolerance, max_iterations : number
        An ADMM round ends when its relative duality gap is under `tolerance`, or
        with a `ConvergenceWarning` after `max_iterations`. Clarabel's gap is held to the same
        tolerance, and counts as infinite if Clarabel calls its answer inaccurate.
    start : Result
        An earlier solve of the same size, from which ADMM starts warm.
    penalty, constraints : functions of (S, P)
        S and P are lists of the K adjacencies and liftings, as cvxpy expressions. `penalty`
        returns a convex term to add, and `constraints` a list of convex constraints. Both act in
        every round, and need ``solver="cvxpy"``. The result's `settings` list them by name under
        "extensions", and do not hold the functions.

    Examples
    --------
    >>> triangle = 1 - np.eye(3)
    >>> fit = solve([polynomial_covariance(triangle, [1, 0.5])], hidden="none")
    >>> fit.graphs[0, 0].round(2).tolist()
    [0.0, 0.5, 0.5]
    >>> prices = [[0, 1, np.inf], [1, 0, 1], [np.inf, 1, 0]]
    >>> fit = solve([polynomial_covariance(triangle, [1, 0.5])], alpha=prices)
    >>> fit.graphs[0, 0].round(2).tolist()
    [0.0, 1.0, 0.0]
    """
    choose("hidden", hidden, *get_args(HiddenPenalty))
    choose("residual", residual, *get_args(Residual))
    choose("scale", scale, *get_args(Scale))
    choose("shift", shift, *get_args(Shift))
    choose("solver", solver, *get_args(Solver))
    extensions = Extensions(penalty, constraints)
    extensions.check(solver)
    require_counts(rounds=rounds, max_iterations=max_iterations)
    require_positive(delta=delta, tolerance=tolerance)
    if isinstance(covariances, np.ndarray) and covariances.ndim == 3:
        check_memory(covariances.shape[:2], solver, rounds)  # Before any copy is made.
    data = labelled_covariances(covariances)
    C = data.matrices
    K, n, _ = C.shape
    check_memory((K, n), solver, rounds)
    require(C.any(axis=(1, 2)).all(), "A covariance is all zeros: leave that graph out.")
    require(start is None or start.graphs.shape == C.shape, "Pass a start of the same size.")

    price = edge_prices(alpha, data.conditions, data.nodes)
    first = np.arange(n) == 0
    program = Program(
        C=C,
        allowed=np.isfinite(price),
        beta=pair_weights(beta, "beta", data.conditions),
        gamma=graph_weights(gamma, "gamma", data.conditions),
        eta=pair_weights(eta, "eta", data.conditions) * (hidden == "group"),
        mu=graph_weights(mu, "mu", data.conditions),
        lower=np.where(first | (scale == "degrees"), 1.0, 0.0),
        upper=np.where(first & (scale == "first"), 1.0, np.inf),
        hidden=hidden,
        squared=residual == "squared",
        laplacian=shift == "laplacian",
    )
    program.check_degrees(data.conditions, data.nodes)
    warm = State(*start._state) if start and start._state else None

    with blas().limit(limits=1), progress("solve", rounds) as bar:
        admm = Admm(program, tolerance, max_iterations, warm, tick=lambda: bar.update(0))
        solve_round = admm.solve_round if solver == "admm" else _cvxpy_solver(program, extensions)
        history = [solve_round(price / (np.ones_like(C) + delta))]
        state = admm.state  # A later solve begins with its own first round, so keep that one.
        for _ in range(rounds - 1):
            bar.update()
            history.append(solve_round(price / (history[-1].graphs + delta)))
            if abs(history[-1].objective - history[-2].objective) < min_change:
                break

    gap = np.max([step.gap for step in history])
    converged = bool(gap <= tolerance)
    message = f"A round ended at a relative gap of {gap:.2g}, above {tolerance:g}. "
    if solver == "admm":
        message += "Raise max_iterations or tolerance, or use less extreme weights."
    elif gap == np.inf:
        message = str(extensions.failure("a round as optimal_inaccurate"))
    else:
        message += "Raise tolerance, or use less extreme weights."
    if not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    settings = Settings(  # A weight that had labels is kept as an array, in the data's order.
        alpha=alpha if is_plain(alpha) and np.ndim(alpha) < 2 else price,
        beta=beta if is_plain(beta) else program.beta,
        gamma=gamma if is_plain(gamma) else program.gamma,
        eta=eta if is_plain(eta) else program.eta,
        mu=mu if is_plain(mu) else program.mu,
        delta=delta,
    )
    settings |= Settings(hidden=hidden, residual=residual, scale=scale, shift=shift)
    if extensions.given:
        settings["extensions"] = tuple(extensions.given)
    return Result(
        graphs=history[-1].graphs,
        lifting=history[-1].lifting,
        objective=history[-1].objective,
        converged=converged,
        history=tuple(history),
        settings=settings,
        nodes=data.nodes,
        conditions=data.conditions,
        warnings=(() if converged else (message,))
        + diagnostics.collapse(history[-1].graphs, scale),
        _state=tuple(state) if state else None,
    )


# ---- 5. Graphs with no weights to tune -----------------------------------------------
# This book's estimator, not the paper's. The chapters model_free and model derive its routes.


def infer(
    signals: Any = None,
    *,
    covariances: Any = None,
    n_samples: ArrayLike | None = None,
    condition: Any = None,
    covariates: Any = None,
    shift: ShiftChoice = "auto",
    standardize: bool = False,
    missing: Missing = "raise",
    independent: bool = False,
    resamples: int = 0,
    refine: bool = True,
    seed: int = 0,
    n_jobs: int = -1,
    known: Any = None,
) -> Result:
    """Infer one graph per table, with no weights to tune.

    It takes two routes, and weighs them by their evidence. One fits a stationary model: the shift,
    the filter, the nodes' gains and the hidden nodes. The other, which wins on most measured
    signals, keeps the strong, direct correlations that remain once any clear hidden node is allowed
    for. Outliers, skew, heavy tails, autocorrelation and constant row sums are dealt with first.
    Where the graphs are likely to be wrong, or the data need a look, a `DataWarning` says why. To
    test whether a dependence is stronger in one condition, use `compare`.

    Parameters
    ----------
    signals : list or dict of samples-by-nodes arrays or tables, or one table
        Columns are matched by name and centred. Tables may differ in length. Keep the rows
        of a recording in their order in time. Yes-or-no items, ratings and low counts become
        normal scores.
    covariances, n_samples
        In place of signals: one covariance per graph, and the independent samples behind
        them, as one number or one per graph. An exact covariance has ``n_samples=np.inf``.
    condition : column name
        Splits one long table into a table per graph.
    covariates : list of column names
        Columns that are not nodes, and are regressed out within each condition. Numbers get a
        slope, or a curve if they need one. Text and categories get a mean for each level.
    shift : "auto", "adjacency", "laplacian", "normalised", "precision" or "none"
        The matrix that the signals are stationary on, if you know it. The result holds
        adjacencies either way. "none" seeks no stationary model, and is much faster.
    standardize : bool
        Give each node unit variance first. Unlike units are handled without it, and where
        the nodes share a unit it can do harm.
    missing : "raise", "keep" or "drop"
        "keep" uses every value that is there, and assumes that the rest are missing at random.
        A node that a table lacks, or has no value of, is then hidden in that condition, and
        its edges there are not reported. "drop" uses only the complete rows.
    independent : bool
        True if the rows are independent, such as people, so that their order changes nothing.
    resamples, seed, n_jobs : int
        Fit again to this many random halves of the rows, on `n_jobs` workers, and
        report how often each edge is selected. If a covariate has four levels or more, the
        halves are of the levels of the one with the most, so a subject's rows stay together.
    refine : bool
        If false, only solve the paper's convex program on log C, with fixed weights. That is
        less accurate, knows only adjacencies, and gives no signs or probabilities.
    known : matrix or labelled table, or one per condition
        1 for a pair that is an edge, 0 for one that is not, and NaN if you do not know. Both
        routes obey it, and use it for the other pairs. A second fit without it warns where the
        data flatly contradict it.

    Returns
    -------
    Result
        The graphs, each edge's probability, the hidden nodes, and a `model` of each condition.

    Examples
    --------
    >>> graphs = related_graphs(erdos_renyi(12, 0.3, seed=0), seed=0)
    >>> signals = sample_signals(polynomial_covariance(graphs, seed=0), 5000, seed=0)
    >>> graph_error(graphs, infer(signals).graphs) < 0.05
    True
    """
    shifts = allowed_shifts(shift)
    require(refine or "adjacency" in shifts, f"shift={shift!r} needs refine=True.")
    require(refine or known is None, "known= needs refine=True. In `solve`, use alpha.")
    stability.check_options(resamples, seed, n_jobs)
    require(not resamples or covariances is None, "Resampling needs rows: pass signals.")

    tables = gather(signals, covariances, n_samples, condition, missing, covariates)
    require(not resamples or tables.samples.min() >= 4, "Resampling needs 4 rows in each table.")
    told = known_edges(known, tables.conditions, tables.nodes)
    program = None if refine else solve
    estimator = Estimator(tables.nodes, tables.conditions, shifts, standardize, told, program)
    diagnostics.announce(tables, fits=1 + resamples + (known is not None))
    cleaned = tables.cleaned(independent)
    result = estimator.fit(cleaned)  # Statistics, an estimate by each route, and their average.
    frequency = stability.frequencies(estimator.fit, tables, independent, resamples, seed, n_jobs)
    notes = diagnostics.warn(tables, cleaned, result, estimator.contradictions(cleaned))
    moments = tables.moments(cleaned, independent)
    return dataclasses.replace(result, frequency=frequency, warnings=notes, _moments=moments)


# ---- 6. Testing whether conditions differ --------------------------------------------


def compare(
    signals: Any,
    *,
    condition: Any = None,
    covariates: Any = None,
    subjects: Any = None,
    control: Any = None,
    missing: Missing = "raise",
    independent: bool = False,
    seed: int = 0,
) -> comparison.Comparison:
    """Test whether partial correlations differ between conditions, where, and by how much.

    A new filter or hidden node changes partial correlations even on the same graph. To ask which
    edges come and go, use `Result.differences`. Standard errors come from the jackknife, which
    leaves out subjects, or else stretches of rows. The rows are cleaned as in `infer`, but are not
    filtered in time. If one table needs ranks, or weights for heavy tails, all get them.

    Parameters
    ----------
    signals, condition, covariates, missing, independent
        As in `infer`. A table needs ten more independent rows than nodes. With ``missing="keep"``,
        a node that one table lacks is left out of all.
    subjects : column name
        Rows with one value here stay together, in whichever conditions they are. A condition needs
        four subjects. Name the column in `covariates` too, to take out each subject's means.
    control : a condition's name
        Test each other condition against this one, in place of every two against each other.
    seed : int
        Deals `independent` rows, or more than 50 subjects, into the jackknife's 50 groups.

    Returns
    -------
    An object that prints as a summary, with ``plot()``, ``warnings`` and these:
    pairs : DataFrame
        For each pair, surest change first: `source`, `target`, its partial correlations as
        `strength_NAME`, and `p_adjusted`, which controls the family-wise error by Holm's method.
        Two conditions also give `difference`, the second less the first, with a 95% interval from
        `low` to `high`. Each interval holds on its own, and is not adjusted. With a `control` it is
        the other less the control, and several others give `difference_NAME` and so on.
    p_value : float
        For any difference at all. It is the least `p_adjusted`, so many tiny changes can escape it.

    Examples
    --------
    >>> before = sample_signals([[1, 0.6], [0.6, 1]], 500, seed=0)
    >>> after = sample_signals([[1, 0.2], [0.2, 1]], 500, seed=1)
    >>> compare({"before": before, "after": after}).p_value < 0.001
    True
    """
    stability.check_options(0, seed, 1)
    named = by_condition(signals, condition)
    require(len(named) > 1, "Pass two tables or more, or name a column as condition=.")
    named = named if subjects is None else comparison.indexed_by_subject(named, subjects)
    tables = gather(named, None, None, None, missing, covariates)
    with blas().limit(limits=1):
        found = comparison.compared(tables, control, subjects is not None, independent, seed)
    for note in found.warnings:
        warnings.warn(note, DataWarning, stacklevel=2)
    return found


# ---- 7. The spectrum on a graph that is given ----------------------------------------

_SHUFFLES = 199  # Of the nodes. The least p-value is then 1 in 200.


def _shift_operator(A: Array, shift: str) -> Array:
    """Return the adjacency A, its Laplacian, or that Laplacian normalised by the degrees."""
    degrees = abs(A).sum(axis=1)
    laplacian = np.diag(degrees) - A
    normalised = laplacian / outer(np.sqrt(np.where(degrees > 0, degrees, 1)))
    return {"adjacency": A, "laplacian": laplacian, "normalised": normalised}[shift]


def _periodogram(C: Array, V: Array, spaces: NDArray[np.intp]) -> Array:
    """Return the diagonal of V'CV, averaged over each eigenspace, whose basis is arbitrary."""
    power = (C @ V * V).sum(axis=0).clip(ROUNDING * C.diagonal().mean())
    return (np.bincount(spaces, power) / np.bincount(spaces))[spaces]


def spectrum(
    signals: Any,
    graph: Any,
    *,
    shift: str = "laplacian",
    independent: bool = False,
    missing: Missing = "raise",
    seed: int = 0,
) -> Spectrum:
    """Estimate the power spectral density of one table on a graph, and test that graph.

    Five rows are enough for the spectrum and the model. The nodes should share a unit. Values far
    out of line are set aside. The tests allow for memory in the rows. Heavy tails lower what the
    rows are worth, but can still double the rate of false rejections.

    Parameters
    ----------
    signals, independent, missing
        As in `infer`, for one table. A constant node gets a warning.
    graph : matrix, labelled table or networkx graph
        The symmetric weights of the edges, matched to the nodes by name.
    shift : "laplacian", "normalised" or "adjacency"
        The matrix whose eigenvectors are the Fourier basis.
    seed : int
        Draws the shuffles of `p_relabelled`.

    Returns
    -------
    An object that prints as a summary, with ``plot()``, ``warnings`` and these:
    frequencies, power : (O,) array
        The shift's eigenvalues in rising order, and the periodogram: the variance along each.
    p_value : float
        Against the signals being stationary on the graph, by Bartlett's test. It is NaN unless the
        rows are worth more `samples` than there are nodes. Measured signals nearly always fail it.
    p_relabelled : float
        Against the graph fitting no better than itself with the nodes shuffled.
    explained : float
        Its share of the dependence that a shuffled graph leaves unexplained. NaN if `p_value` is.
    model : Model
        Fills gaps in new rows, scores them, and finds odd readings.

    Examples
    --------
    >>> graph = erdos_renyi(12, 0.3, seed=0)
    >>> signals = sample_signals(polynomial_covariance(graph, [1, 0.3]), 500, seed=0)
    >>> found = spectrum(signals, graph, shift="adjacency")
    >>> found.p_value > 0.05, found.p_relabelled
    (True, 0.005)
    """
    choose("shift", shift, "laplacian", "normalised", "adjacency")
    stability.check_options(0, seed, 1)
    tables = gather(by_condition(signals), None, None, None, missing, constants=True)
    require(len(tables.conditions) == 1, "Pass one table, with a row for each sample.")
    X = tables.recordings[0].values
    outliers = far_values(X)
    rows = moments_of(X, outliers, independent)
    # One filter in time keeps the signals stationary, and gives the tests more rows to count.
    memory = 0 if independent else persistence(X)
    white = moments_of(X, outliers, independent, memory) if memory else rows
    white = max(rows, white, key=lambda moments: moments.samples)

    frequencies, V = np.linalg.eigh(_shift_operator(given_graph(graph, tables.nodes), shift))
    spaces = np.r_[0, np.cumsum(np.diff(frequencies) > ROUNDING * np.ptp(frequencies))]
    power = _periodogram(rows.covariance, V, spaces)
    test = bartlett(V.T @ white.covariance @ V, spaces, white.samples)

    # Up to constants, minus the log likelihood of a stationary model is the sum of its log powers.
    rng = np.random.default_rng(seed)
    bases = itertools.chain([V], (rng.permutation(V) for _ in range(_SHUFFLES)))
    C = white.covariance
    misfits = np.array([np.log(_periodogram(C, basis, spaces)).sum() for basis in bases])

    # An adjacency's smoothest eigenvectors are its last, and a Laplacian's its first.
    roughness = -spaces if shift == "adjacency" else spaces
    notes = data_warnings(tables, [Cleaned(rows.covariance, rows.samples, outliers)])
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return Spectrum(
        frequencies=frequencies,
        power=power,
        p_value=test.p_value,
        p_relabelled=float(np.mean(misfits <= misfits[0] + np.sqrt(ROUNDING))),
        explained=test.explained(misfits[1:].mean() - misfits[0]),
        samples=white.samples + 1,
        model=stationary_model(tables.nodes, rows, V, power, roughness),
        warnings=tuple(notes),
    )
