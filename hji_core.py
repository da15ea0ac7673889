"""Joint inference of several graphs with hidden nodes from stationary signals.

`infer` takes signals and returns graphs. `solve` is the convex program of Rey,
Buciulea, Navarro, Segarra and Marques (ICASSP 2022). The sections follow the book.
K graphs share N nodes, of which O (`n` in the code) are observed and H are hidden.
The machinery is in the private package `hji_support`. Heavy libraries are imported where
first needed, so that importing this module is quick.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import html
import itertools
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hji_support import reports, result_plots, storage
from hji_support.admm import Admm, State
from hji_support.admm_bounds import norms
from hji_support.checks import (
    Array,
    ConvergenceWarning,
    DataWarning,
    Seed,
    choose,
    comparable,
    expand_weight,
    require,
    require_counts,
    require_positive,
    symmetric_stack,
    unit_peak,
)
from hji_support.datasets import fetch, load_students
from hji_support.drawing import COLORS
from hji_support.plots import plot_graphs, plot_matrices, slider
from hji_support.program import TINY, Program, Round
from hji_support.reading import read_signals
from hji_support.runtime import blas, check_memory, progress
from hji_support.sweeps import stored_sweep, sweep
from hji_support.tables import gather, labelled_covariances

if TYPE_CHECKING:
    from pathlib import Path

    import networkx as nx
    import pandas as pd
    from matplotlib.figure import Figure

__all__ = [
    "COLORS", "ConvergenceWarning", "DataWarning", "Result", "choose_hidden", "edge_scores",
    "erdos_renyi", "fetch", "graph_error", "graph_filter", "infer", "load_students",
    "markov_covariance", "observed_block", "plot_graphs", "plot_matrices",
    "polynomial_covariance", "read_signals", "related_graphs", "sample_covariance",
    "sample_signals", "slider", "solve", "stored_sweep", "sweep",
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
    graphs: ArrayLike, n_hidden: int = 1, how: str = "lowest", *, seed: Seed = None
) -> NDArray[np.intp]:
    """Pick nodes to hide: of "lowest" or "highest" degree in graph 0, or at "random"."""
    choose("how", how, "lowest", "highest", "random")
    degrees = np.count_nonzero(np.array(graphs, ndmin=3)[0], axis=1)
    require(0 <= n_hidden < len(degrees), f"Hide from 0 to {len(degrees) - 1} nodes.")
    chance = np.random.default_rng(seed).random(len(degrees))
    key = {"lowest": degrees, "highest": -degrees, "random": chance}[how]
    return np.sort(np.argsort(key, kind="stable")[:n_hidden])


def observed_block(matrices: ArrayLike, hidden: ArrayLike) -> Array:
    """Drop the rows and columns of the `hidden` nodes from a matrix or a stack."""
    nodes = np.asarray(hidden, dtype=int)
    return np.delete(np.delete(np.asarray(matrices, dtype=float), nodes, -1), nodes, -2)


# ---- 2. Scoring a recovery -----------------------------------------------------------


def graph_error(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Return the paper's error: the mean over graphs of ‖S - Ŝ‖² / ‖S‖².

    Every graph is first scaled to a largest entry of 1. An empty estimate scores 1.
    """
    true, found = comparable(truth, estimate)
    errors = ((true - found) ** 2).sum(axis=(1, 2)) / (true**2).sum(axis=(1, 2))
    return float(errors.mean())


def edge_scores(truth: ArrayLike, estimate: ArrayLike, threshold: float = 0.1) -> dict[str, float]:
    """Return the "precision", "recall" and "f_score" of edges, pooled over graphs.

    An estimated edge counts when it exceeds `threshold` times its graph's largest.
    """
    true, found = comparable(truth, estimate)
    real = np.triu(true > 0, 1)
    claimed = np.triu(found > threshold, 1)
    hits = (real & claimed).sum()
    return {
        "precision": float(hits / max(claimed.sum(), 1)),
        "recall": float(hits / real.sum()),
        "f_score": float(2 * hits / (real.sum() + claimed.sum())),
    }


# ---- 3. What a fit returns -----------------------------------------------------------


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Graphs recovered by `solve` or `infer`. A field that a fit does not give is None.

    Attributes
    ----------
    graphs, lifting : (K, O, O) arrays
        Non-negative adjacencies and the matrices P. `solve` keeps the program's scale. `infer`
        scales each graph to a largest entry of 1, and gives P for a mean variance of 1.
    objective, converged, history
        The last round's objective, whether all rounds converged, and each round's
        `graphs`, `lifting`, `objective`, `iterations` and duality `gap`.
    settings : dict
        From `solve`, the weights and options used. From `infer`, the `estimator`, the `shift`
        and `filter` that it chose, its count of `hidden_nodes`, the share of the nodes'
        dependence that this model accounts for (`fit`), whether sampling alone `explained`
        the rest, a `residual` that is near 0 for stationary signals, and the
        `effective_samples` that each table is worth.
    nodes, conditions : tuple
        The names of the nodes and of the graphs.
    hidden_scores : (O,) array, from `infer`
        From 0 to 1, how strongly each node seems to neighbour a hidden one.
    frequency : (K, O, O) array, from `infer` with `resamples`
        The share of resamples that selected each edge.
    warnings : tuple of str
        Reasons not to trust the graphs.
    signs : (K, O, O) array, from `infer`
        1 for a positive edge, -1 for a negative one, and 0 for none.
    probability : (K, O, O) array, from `infer`
        The chance of each edge, given the data and the model.
    hidden_edges : (K, H, O) array, from `infer`
        The non-negative weights from each hidden node that was found to the observed ones,
        on the scale of `graphs`. H may be 0.
    """

    graphs: Array
    lifting: Array
    objective: float
    converged: bool
    history: tuple[Round, ...]
    settings: dict[str, Any]
    nodes: tuple[Any, ...]
    conditions: tuple[Any, ...]
    hidden_scores: Array | None = None
    frequency: Array | None = None
    warnings: tuple[str, ...] = ()
    _state: Any = None  # The fields of ADMM's `State`, in a plain tuple that any release can open.
    signs: NDArray[Any] | None = None
    probability: Array | None = None
    hidden_edges: Array | None = None
    _change: Array | None = None  # (O, O) chance that a pair is an edge in only some graphs.
    _correlations: Array | None = None  # (2, K, O, O) as measured, and as the model has them.

    @property
    def hidden_neighbours(self) -> list[Any]:
        """The nodes whose `hidden_scores` exceed one half."""
        scores = () if self.hidden_scores is None else self.hidden_scores
        return [self.nodes[i] for i, score in enumerate(scores) if score > 0.5]

    def edges(self, threshold: float = 0.1) -> pd.DataFrame:
        """Return a row for each edge above `threshold` times its graph's largest.

        The columns are `condition`, `source`, `target`, `weight`, `kind` and `sign`, then
        `probability` and `frequency` if the result has them. An edge with a probability is
        listed only if that exceeds one half. `kind` is "shared" for an edge in every graph,
        "particular" for an edge in one of several, and otherwise "partial".
        """
        return reports.edge_table(self, threshold)

    def differences(self, threshold: float = 0.9) -> pd.DataFrame:
        """Return the pairs that are an edge in some conditions and not in others, surest first.

        A pair is listed if the `probability` of that exceeds `threshold`. The other columns
        are `source`, `target`, and the signed weight in each condition, as `weight_NAME`.
        """
        return reports.difference_table(self, threshold)

    def to_networkx(self, threshold: float = 0.1) -> dict[Any, nx.Graph]:
        """Return a networkx graph for each condition, with the columns of `edges`."""
        return reports.networkx_graphs(self, threshold)

    def plot(self, threshold: float = 0.1, *, positions: Any = None, kind: str = "auto") -> Figure:
        """Draw the `edges` and the hidden nodes, telling shared edges from the others.

        `positions` gives x and y by node name, as a dict or a DataFrame with a row for each
        node. `kind` is "graph", or "matrix" with neighbours ordered side by side. "auto" draws
        matrices above 40 nodes, unless there are positions. A negative edge bears a minus sign.
        """
        return result_plots.plot_result(self, threshold, positions, kind)

    def plot_differences(
        self, threshold: float = 0.9, *, positions: Any = None, kind: str = "auto"
    ) -> Figure:
        """Draw where each pair of `differences` is an edge and where not. See also `plot`."""
        return result_plots.plot_differences(self, threshold, positions, kind)

    def plot_fit(self) -> Figure:
        """Draw each pair's measured correlation against the model's, with the sampling band."""
        return result_plots.plot_fit(self)

    def write_edges(self, path: str | Path, threshold: float = 0.1) -> None:
        """Write `edges` as CSV or Excel, by the suffix of `path`. Every name stays text."""
        storage.write_table(path, self.edges(threshold))

    def save(self, path: str | Path) -> None:
        """Write the whole result to an .npz file, which `load` reads with no pickle."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        storage.save_fields(path, fields)

    @classmethod
    def load(cls, path: str | Path) -> Result:
        """Read a result that `save` wrote."""
        return cls(**storage.load_fields(path))

    def __repr__(self) -> str:
        return reports.summary(self)

    def _repr_html_(self) -> str:
        # Inside <pre>, MathJax leaves a name such as $x$ alone.
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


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


def _cvxpy_solver(program: Program) -> Callable[[Array], Round]:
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
    problem = cp.Problem(cp.Minimize(sum(terms)), list(_cvxpy_scale(program, A)))

    def solve_round(weights: Array) -> Round:
        costs.value = weights[:, i, j]
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # Judged below.
                problem.solve(solver="CLARABEL", max_step_fraction=_CLARABEL_STEP)
        except cp.SolverError as error:
            raise RuntimeError("cvxpy failed: lower mu, or use solver='admm'.") from error
        if problem.status not in ("optimal", "optimal_inaccurate"):
            raise RuntimeError(f"cvxpy ended {problem.status}: lower mu, or use solver='admm'.")
        objective = float(problem.value)  # At the answer, unlike the solver's own `opt_val`.
        return Round(
            graphs=np.array([graph.value for graph in A]).clip(0),
            lifting=np.array([lifting.value for lifting in P]),
            objective=objective,
            iterations=problem.solver_stats.num_iters or 0,
            gap=abs(objective - problem.solution.opt_val) / max(objective, _LEAST_OBJECTIVE),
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
    hidden: str = "group",
    residual: str = "squared",
    scale: str = "first",
    shift: str = "adjacency",
    solver: str = "admm",
    tolerance: float = 1e-3,
    max_iterations: int = 50_000,
    min_change: float = 0.0,
    start: Result | None = None,
) -> Result:
    r"""Solve the paper's program, with weights of your choosing.

    Each round minimises, over graphs S and liftings P,

    .. math::
        & \sum_k \alpha_k \langle W_k, S_k \rangle + \gamma_k \|P_k\|_{2,1}
          + \mu_k \|C_k S_k + P_k - S_k C_k - P_k^\top\|_F^2 \\
        & + \sum_{k<l} \beta_{kl} \|S_k - S_l\|_1 + \eta_{kl} \|[P_k; P_l]\|_{2,1}

    where W = 1 / (S + δ) comes from the round before, starting from S = 1.

    Parameters
    ----------
    covariances : (K, O, O) array, or a list or dict of matrices
        One symmetric matrix per graph. Labelled rows and columns are matched by name.
    alpha, gamma, mu : number, or one per graph
        Prices of edges, of columns of P, and of the residual. The defaults are the
        authors' for their second test case, and suit only its units.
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
        with a `ConvergenceWarning` after `max_iterations`.
    start : Result
        An earlier solve of the same size, from which ADMM starts warm.

    Examples
    --------
    >>> triangle = 1 - np.eye(3)
    >>> fit = solve([polynomial_covariance(triangle, [1, 0.5])], hidden="none")
    >>> fit.graphs[0, 0].round(2).tolist()
    [0.0, 0.5, 0.5]
    """
    choose("hidden", hidden, "group", "nuclear", "none")
    choose("residual", residual, "squared", "norm")
    choose("scale", scale, "first", "first_at_least", "degrees")
    choose("shift", shift, "adjacency", "laplacian")
    choose("solver", solver, "admm", "cvxpy")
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

    first = np.arange(n) == 0
    program = Program(
        C=C,
        beta=expand_weight("beta", beta, K, pairs=True),
        gamma=expand_weight("gamma", gamma, K),
        eta=expand_weight("eta", eta, K, pairs=True) * (hidden == "group"),
        mu=expand_weight("mu", mu, K),
        lower=np.where(first | (scale == "degrees"), 1.0, 0.0),
        upper=np.where(first & (scale == "first"), 1.0, np.inf),
        hidden=hidden,
        squared=residual == "squared",
        laplacian=shift == "laplacian",
    )
    price = expand_weight("alpha", alpha, K)[:, None, None]
    warm = State(*start._state) if start and start._state else None

    with blas().limit(limits=1), progress("solve", rounds) as bar:
        admm = Admm(program, tolerance, max_iterations, warm, tick=lambda: bar.update(0))
        solve_round = admm.solve_round if solver == "admm" else _cvxpy_solver(program)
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
    message += "Raise max_iterations or tolerance, or use less extreme weights."
    if not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    weights = dict(alpha=alpha, beta=beta, gamma=gamma, eta=eta, mu=mu, delta=delta)
    return Result(
        graphs=history[-1].graphs,
        lifting=history[-1].lifting,
        objective=history[-1].objective,
        converged=converged,
        history=tuple(history),
        settings=dict(weights, hidden=hidden, residual=residual, scale=scale, shift=shift),
        nodes=tuple(data.nodes),
        conditions=tuple(data.conditions),
        warnings=() if converged else (message,),
        _state=tuple(state) if state else None,
    )


# ---- 5. Graphs with no weights to tune -----------------------------------------------
# This book's estimator, not the paper's. `_general` assumes stationarity alone.
# `_Refinement` also assumes a smooth filter, and is kept only if the data bear that out.

_RIDGE = 0.003  # Keeps the logarithm of a tiny eigenvalue in bounds.
_REFINE_NODES = 40  # A refinement step costs O⁶, so larger graphs go without.
_REFINE_STEPS = 340  # No new attempt begins after this many, or fewer on large graphs.


def _general(C: Array, gamma: float, beta: float = 9, power: float = 0) -> Result:
    """Solve the program on log C, or a power of C, with its spectrum at unit spread."""
    values, V = np.linalg.eigh(C)
    values = values.clip(0) + _RIDGE
    values = values**power if power else np.log(values)
    values /= values.std(axis=1, keepdims=True).clip(1e-6)
    weights: dict[str, Any] = dict(beta=beta / len(C), gamma=gamma, eta=0, mu=3 * gamma)
    flat = V * values[:, None] @ V.mT
    return solve(flat, **weights, delta=0.015, residual="norm", scale="degrees", tolerance=0.02)


@functools.lru_cache(4)
def _jacobian_places(n: int, N: int) -> list[Any]:
    """Where edge (a, b) meets covariance entry (c, d) in an (n, N, n, N) array, both ways."""
    (b, a), (c, d) = np.tril_indices(N, -1), np.triu_indices(n)
    return [((c * N + i[:, None]) * n + d) * N + j[:, None] for i, j in [(a, b), (b, a)]]


class _Refinement:
    """Fits C^power by a polynomial of S, hidden nodes included, by expectation propagation.

    `x` holds the edges, (K, pairs), with those of the newest node last. The prior on
    each is stood in for by a Gaussian with mean `centre` and variance `doubt`.
    """

    def __init__(self, C: Array, samples: Array, start: Array, power: float, degree: int) -> None:
        self.variances, self.U = np.linalg.eigh(C)
        self.samples, self.n, self.N = samples, C.shape[1], start.shape[1]
        x = start[:, *np.tril_indices(self.N, -1)]
        self.x = (x * (x.sum(axis=1) / (np.vecdot(x, x) + TINY))[:, None]).clip(0, 1.3)
        self.centre, self.doubt = self.x, np.full_like(x, 0.2)
        self.used, self.misfit, self.surprise = np.zeros(len(C)), np.zeros(len(C)), np.inf
        self.density, self.spread, self.birth, self.fate = 0.2, 0.25, 0.03, np.r_[0.8, 0.1, 0.1]
        self.assume(power, degree)

    def assume(self, power: float, degree: int) -> None:
        """Set the target C^power, in C's eigenbasis, and each entry's sampling variance."""
        c, d = np.triu_indices(self.n)
        y = self.variances.clip(1e-5) ** power
        y /= y.mean(axis=1, keepdims=True)
        product = y[:, c] * y[:, d]
        noise = (product / (y[:, c] + y[:, d])) ** 2 if power == 0.5 else product
        self.target = y[:, c] * (c == d)
        self.sampling = noise * (1 + (c == d)) / self.samples[:, None]
        # While the fit is poor, `slack` times `leeway` is added to those variances.
        self.leeway = (y[:, c] + 0.5) * (y[:, d] + 0.5) * (1 + (c == d))
        self.slack = np.zeros(len(y))
        self.power, self.taps = power, np.eye(degree + 1)[[0] * len(y)]

    def add_hidden_node(self) -> None:
        old = (self.x, self.centre, self.doubt)
        self.x, self.centre, self.doubt = (
            np.pad(v, [(0, 0), (0, self.N)], constant_values=0.15) for v in old
        )
        self.N += 1

    def matrices(self, edges: Array) -> Array:
        S = np.zeros((len(edges), self.N, self.N))
        S[:, *np.tril_indices(self.N, -1)] = edges
        return S + S.mT

    def linearise(self, k: int, S: Array) -> tuple[Array, Array]:
        """Fit graph k's filter. Return the whitened residual and its Jacobian in the edges."""
        n, (c, d), taps = self.n, np.triu_indices(self.n), self.taps[k]
        s, V = np.linalg.eigh(S / 4)  # Quartered, so that powers stay near 1.
        powers, B = np.vander(s, len(taps), increasing=True), V[:n]
        if self.power < 0:  # Hiding nodes takes a Schur complement of a precision matrix.
            F = V * (powers @ taps) @ V.T
            B = B - F[:n, n:] @ np.linalg.pinv(F[n:, n:]) @ V[n:]
        B = self.U[k].T @ B
        basis = (B[c] * B[d]) @ powers
        weight = (self.sampling[k] + (self.slack[k] or 1) * self.leeway[k]) ** -0.5
        q, triangle = np.linalg.qr(basis * weight[:, None])
        parts = (self.target[k] * weight) @ q
        worth = np.cumsum(parts**2 - 10)[2:]  # A tap beyond the third must earn its place.
        terms = 3 + int(worth.argmax()) if worth.size and self.slack[k] else min(len(taps), 5)
        taps[:] = 0
        taps[:terms] = np.linalg.lstsq(triangle[:terms, :terms], parts[:terms])[0]
        residual = self.target[k] - basis @ taps
        # Choose the slack that makes χ² what it should be, but let it fall only by half.
        free = max(len(c) - self.used[k] - terms, len(c) / 20)
        slacks = np.r_[1e-7, np.geomspace(max(self.slack[k] / 2, 1e-9), 10, 30)]
        chi2 = (residual**2 / (self.sampling[k] + slacks[:, None] * self.leeway[k])).sum(axis=1)
        log_slack = np.interp(-np.log(free), -np.log(chi2[1:] + TINY), np.log(slacks[1:]))
        self.slack[k] = np.exp(log_slack)
        weight = (self.sampling[k] + self.slack[k] * self.leeway[k]) ** -0.5
        residual, self.misfit[k] = residual * weight, chi2[0] / free
        self.cost += residual @ residual / 2 - np.log(weight**2 * self.sampling[k]).sum() / 2
        self.cost += 3 * terms + self.used[k]
        slopes, values = np.zeros_like(S), np.zeros_like(s)
        for tap in taps[::-1]:  # Horner's rule for the divided differences of the filter.
            slopes, values = slopes * s[:, None] + values, values * s + tap
        X = (B[:, None] * V).reshape(-1, self.N)
        products, (straight, crossed) = X @ (slopes / 4) @ X.T, _jacobian_places(n, self.N)
        J = (products.take(straight) + products.take(crossed)) * weight
        q = np.linalg.qr(basis[:, :terms] * weight[:, None])[0]
        return residual, J - J @ q @ q.T  # What a change of taps could do is no evidence.

    def listen(self, k: int, S: Array) -> tuple[Array, Array]:
        """Return what the data and the other edges say of each edge, and with what noise."""
        from scipy.linalg.lapack import dpotrf, dtrtri

        (residual, J), x, doubt = self.linearise(k, S), self.x[k], self.doubt[k]
        precision = J @ J.T + np.outer(x, 1e3 * x / (x @ x + TINY))  # This holds the scale.
        precision[np.diag_indices(len(x))] += 1 / doubt
        root = dtrtri(dpotrf(precision.T, overwrite_a=True)[0], overwrite_c=True)[0]
        mean = x + root @ ((J @ residual + (self.centre[k] - x) / doubt) @ root)
        variance = np.einsum("ij,ij->i", root, root)
        self.used[k] = (1 - variance / doubt).sum()
        noise = 1 / np.maximum(1 / variance - 1 / doubt, 1e-6)
        return (mean / variance - self.centre[k] / doubt) * noise, noise

    def believe(self, seen: Array, noise: Array) -> tuple[Array, Array]:
        """Return each edge's posterior mean and variance, and learn the prior from them.

        In a base graph a pair has no edge (state 0), or one of seven weights. Each graph
        keeps, redraws or drops a base edge (`fate`), and may add one (`birth`).
        """
        levels = np.r_[0, np.exp(self.spread * (np.linspace(-1.5, 1.5, 7) - self.spread / 2))]
        levels = levels[:, None, None]
        width = (0.35 * self.spread * levels) ** 2 + 1e-8
        logs = -((seen - levels) ** 2 / (noise + width) + np.log(1 + width / noise)) / 2
        likelihood = np.exp(logs - logs.max(axis=0)) + TINY
        step = self.fate[0] * np.eye(8) + self.fate[1] / 7  # From the base's state to a graph's.
        step[:, 0], step[0] = self.fate[2], np.r_[1 - self.birth, [self.birth / 7] * 7]
        given = np.tensordot(step, likelihood, 1)
        prior = np.c_[[1 - self.density] + [self.density / 7] * 7]
        joint = np.log(given).sum(axis=1) + np.log(prior)
        evidence = np.logaddexp.reduce(joint)
        others = np.exp(joint - evidence)[:, None] / given
        chance = likelihood * np.tensordot(step.T, others, 1)
        means = (levels * noise + seen * width) / (noise + width)
        mean, within = (chance * means).sum(axis=0), noise * width / (noise + width)
        variance = (chance * (within + (means - mean) ** 2)).sum(axis=0)
        self.surprise = -(((seen - mean) ** 2 + variance) / noise).sum() / 2
        self.surprise -= evidence.sum() + logs.max(axis=0).sum()
        counts = step * np.tensordot(others, likelihood, ((1, 2), (1, 2)))
        kept = counts.diagonal()[1:].sum() * self.fate[0] / step[1, 1]
        fate = np.array([kept + 8, counts[1:, 1:].sum() - kept + 1, counts[1:, 0].sum() + 1])
        self.fate = fate / fate.sum()
        self.birth = (counts[0, 1:].sum() + 0.3) / (counts[0].sum() + 10)
        self.density = np.clip(counts[1:].sum() / counts.sum(), 0.1, 0.3)
        self.present = 1 - chance[0]
        scatter = (chance * (within + (means - 1) ** 2))[1:].sum() / (chance[1:].sum() + TINY)
        self.spread = np.clip(np.sqrt(scatter / 1.12), 0.02, 0.6)
        return mean, variance

    def run(self, steps: int, tick: Callable[[], None]) -> _Refinement:
        """Take damped steps, and return the state that described the data most briefly."""
        visited = []
        for _ in range(steps):
            self.cost = self.surprise
            heard = [self.listen(k, S) for k, S in enumerate(self.matrices(self.x))]
            visited.append(copy.deepcopy(self))
            seen, noise = np.swapaxes(heard, 0, 1)
            mean, variance = self.believe(seen, noise)
            doubt = 1 / (1 / variance - 1 / noise).clip(1, 1e4 / noise + 1e4)
            centre = mean + (mean - seen) * doubt / noise
            move = 0.8 * (mean - self.x)
            typical = (mean.sum(axis=1) + 1) / (self.present.sum(axis=1) + 1)
            unit = typical.clip(0.8, 1.25)[:, None]  # It brings a typical edge back to 1.
            self.x = (self.x + move / (norms(move)[:, None] / 3).clip(1)) / unit
            self.centre = (0.4 * self.centre + 0.6 * centre) / unit
            self.doubt = (0.4 * self.doubt + 0.6 * doubt) / unit**2
            tick()
        return min(visited[3:], key=lambda state: state.cost)

    def explains(self) -> bool:
        """Say whether the residual is what sampling alone would leave."""
        return bool((self.misfit < 1.5 + 8 * self.n / self.samples).all())


def _refine(C: Array, samples: Array, start: Array, bar: Any) -> _Refinement:
    """Refine one start after another, until one explains the data or the steps run out."""
    spent = 0

    def tick() -> None:
        nonlocal spent
        spent += 1
        bar.update()

    def begin(graphs: Array, power: float, degree: int) -> _Refinement:
        fit = _Refinement(C, samples, graphs, power, degree)
        fit.run(6, tick)
        fit.add_hidden_node()
        if power > 0:  # A rigid filter comes first, since it has fewer false optima.
            fit.run(9, tick)
            fit.assume(1, 8)
        return fit.run(10, tick)

    def grow(fit: _Refinement) -> _Refinement:
        fit = fit.run(12, tick)
        while not fit.explains() and spent < limit and fit.N < 1.4 * fit.n:
            larger = copy.deepcopy(fit)
            larger.add_hidden_node()
            if (larger := larger.run(16, tick)).cost > fit.cost - 5:
                break
            fit = larger
        return fit

    def starts() -> Iterator[_Refinement]:
        family = (-1, 1) if best.power < 0 else (0.5, 2)
        closest = best.matrices(best.x.clip(0))[best.slack.argmin(), : best.n, : best.n]
        yield begin(np.array([closest] * len(C)), *family)
        yield begin(start, 1, 8)
        for recipe in [(250, 9, 0), (60, 1, 0), (60, 20, 0), (100, 9, 0.5), (40, 9, -0.5)]:
            yield begin(_general(C, *recipe).graphs, *family)

    cost, limit = operator.attrgetter("cost"), _REFINE_STEPS * min(1, 22 / C.shape[1]) ** 2
    first = begin(start, 0.5, 2)
    if np.median(samples) >= 4 * C.shape[1]:  # With fewer, the inverse of C is mostly noise.
        first = min(first, begin(start, -1, 1), key=cost)
    record, best, others = first.cost, grow(first), starts()
    while not best.explains() and spent < limit and (fit := next(others, None)):
        if fit.cost < record + 30:
            record, best = min(record, fit.cost), min(best, grow(fit), key=cost)
    return best.run(10, tick)


def _unexplained(C: Array, samples: Array, graphs: Array) -> float:
    """Return how far the strong edges are from commuting with log C, beyond sampling noise.

    It is 0 for stationary signals with no hidden node, and near 1 for an unrelated graph.
    """
    values, V = np.linalg.eigh(C)
    logs, S = np.log(values.clip(0) + _RIDGE), graphs * (graphs > 0.3)
    half = V * logs[:, None] @ V.mT @ S
    excess = (norms(half - half.mT) / (norms(S) + TINY)) ** 2 / 2 - C.shape[1] / samples
    return float((excess / logs.var(axis=1).clip(1e-12)).clip(0).max())


def _choose_estimate(fit: Result, model: _Refinement | None) -> tuple[Array, Array, dict]:
    """Return graphs, hidden scores and a report: the refinement's if it fits, or nearly."""
    if model is None or not (model.explains() or np.log10(model.slack).mean() < -3.4):
        lengths = np.linalg.norm(fit.lifting, axis=1).mean(axis=0)
        report = {"estimator": "general", "explained": False}
        return unit_peak(fit.graphs), lengths / max(lengths.max(), 0.1), report
    S, n = model.matrices(model.x.clip(0)), model.n
    links = (S[:, n:, :n] / 0.6).clip(max=1).mean(axis=0)  # A typical edge weighs 1.
    trusted = model.explains() | (model.slack < 1e-3)[:, None, None]
    report = {"estimator": "refined", "explained": model.explains()}
    report["filter"] = "Markov" if model.power < 0 else "polynomial"
    report["hidden_nodes"] = int((links.max(axis=1) > 0.5).sum())
    return unit_peak(np.where(trusted, S[:, :n, :n], fit.graphs)), links.max(axis=0), report


def _estimate(C: Array, samples: Array, refine: bool) -> Result:
    """Run the estimator on covariances in any units, in a way that no ordering affects."""
    n = C.shape[1]
    # One scale, one order and a coarse rounding give the search the very same numbers.
    C = np.round(C / np.trace(C, axis1=1, axis2=2)[:, None, None] * n * 2**17) / 2**17
    by_graph = np.lexsort([samples, abs(C).sum(axis=(1, 2))])
    by_node = np.lexsort([*abs(C[by_graph]).sum(axis=1), np.einsum("kii->i", C)])
    back = np.ix_(by_graph.argsort(), by_node.argsort(), by_node.argsort())
    C, samples = C[np.ix_(by_graph, by_node, by_node)], samples[by_graph].clip(max=1e8)
    with blas().limit(limits=1), progress("infer") as bar:
        fits = []
        for gamma in (100, 250, 600):
            fits.append(_general(C, gamma))
            bar.update()
        # Too low a price on P leaves isolated pairs, and too high a price many faint edges.
        fit = max(fits, key=lambda fit: (fit.graphs**2).sum())
        refine = refine and 5 < n <= min(_REFINE_NODES, np.median(samples) / 2.5)
        model = _refine(C, samples, fit.graphs, bar) if refine else None
    graphs, scores, found = _choose_estimate(fit, model)
    near, misfit = scores > 0.5, round(_unexplained(C, samples, graphs), 3)
    settings = found | {name: fit.settings[name] for name in ("beta", "gamma", "mu")}
    return dataclasses.replace(
        fit,
        graphs=graphs[back],
        lifting=((graphs @ C - C @ graphs) * near / (1 + near[:, None]))[back],
        history=tuple(Round(r.graphs[back], r.lifting[back], *r[2:]) for r in fit.history),
        settings=settings | {"residual": misfit},
        hidden_scores=scores[by_node.argsort()],
        _state=None,
    )


def _doubts(C: Array, samples: Array, nodes: list[Any], names: list[Any], fit: Result) -> list[str]:
    """List the reasons not to trust a fit to these covariances."""
    from scipy.special import chdtri

    doubts, (i, j) = [], np.triu_indices(len(nodes), 1)
    misfit = fit.settings["residual"] > 0.08 and not fit.settings["explained"]
    usual_ratio = 20 if misfit else 1e6 if fit.settings["explained"] else 200
    for name, matrix, M in zip(names, C, samples.clip(max=1e12), strict=True):
        variances = matrix.diagonal()
        r = matrix[i, j] / np.sqrt(variances[i] * variances[j])
        if M < 5 * len(nodes):
            doubts.append(f"Table {name!r} has too few samples, {M:g} for {len(nodes)} nodes.")
            doubts[-1] += " Is it transposed? Rows are samples." * bool(M <= len(nodes))
        if M * (r @ r) < chdtri(len(r), 1e-4):
            doubts.append(f"Table {name!r} looks like white noise, which says nothing of a graph.")
        if twins := [(nodes[i[e]], nodes[j[e]]) for e in np.flatnonzero(abs(r) > 1 - 1e-9)[:5]]:
            doubts.append(f"Nodes {twins} of table {name!r} are identical up to scale: drop one.")
        if (ratio := variances.max() / variances.min()) > usual_ratio:
            doubts.append(f"Variances in table {name!r} differ {ratio:.0f}-fold. ")
            doubts[-1] += "If its nodes have unlike units, pass standardize=True."
    if misfit:
        doubts.append("The residual is far above what sampling explains: the signals may not be ")
        doubts[-1] += "stationary on a sparse graph. Treat the edges as guesses."
    if fit.settings["estimator"] == "general" and (fit.graphs[:, i, j] > 0.1).mean() > 0.5:
        doubts.append("Most pairs are joined, so no sparse adjacency fits. If the signals diffuse ")
        doubts[-1] += "by a Laplacian, use solve(shift='laplacian'). Standardising can cause this."
    return doubts + list(fit.warnings)


def infer(
    signals: Any = None,
    *,
    covariances: Any = None,
    n_samples: ArrayLike | None = None,
    condition: Any = None,
    standardize: bool = False,
    missing: str = "raise",
    resamples: int = 0,
    refine: bool = True,
    seed: int = 0,
    n_jobs: int = -1,
) -> Result:
    """Infer one graph per table, with no weights to tune.

    Where the data cannot support an answer, it says why in a `DataWarning`.

    Parameters
    ----------
    signals : list or dict of samples-by-nodes arrays or DataFrames, or one DataFrame
        Columns are matched by name and centred. Tables may differ in length.
    covariances, n_samples
        In place of signals: one covariance per graph, and the samples behind them, as
        one number or one per graph. An exact covariance has ``n_samples=np.inf``.
    condition : column name
        Splits one long DataFrame into a table per graph.
    standardize : bool
        Give each node unit variance. That breaks stationarity, so keep it for unlike units
        that cannot be converted.
    missing : "raise" or "drop"
        What to do with rows that have missing values.
    resamples, seed, n_jobs : int
        Fit again to this many random halves of the rows, on `n_jobs` workers, and
        report how often each edge is selected.
    refine : bool
        Also try a smooth filter with explicit hidden nodes, if there are 6 to 40
        observed nodes and at least 2.5 samples for each.

    Examples
    --------
    >>> graphs = related_graphs(erdos_renyi(12, 0.3, seed=0), seed=0)
    >>> signals = sample_signals(polynomial_covariance(graphs, seed=0), 5000, seed=0)
    >>> graph_error(graphs, infer(signals).graphs) < 0.05
    True
    """
    import pandas as pd
    from joblib import Parallel, delayed

    require(resamples >= 0, "Make resamples an integer ≥ 0.")
    require(not resamples or covariances is None, "Resampling needs rows: pass signals.")
    data = gather(signals, covariances, n_samples, condition, missing)
    names, nodes, samples = list(data.conditions), list(data.nodes), data.samples
    frames = [pd.DataFrame(r.values, columns=nodes, copy=False) for r in data.recordings]
    tables = dict(enumerate(frames))
    C = data.covariances
    if C is None:
        C = symmetric_stack([_covariance(frame, nodes) for frame in frames], "covariances")
    spread = np.sqrt(np.einsum("kii->ki", C)) ** standardize
    units = spread[:, None] * spread[:, :, None]
    fit, frequency = _estimate(C / units, samples, refine), None
    doubts = [*data.notes, *_doubts(C / units, samples, nodes, names, fit)]
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    if resamples:
        require(samples.min() >= 4, "Resampling needs at least 4 samples in every table.")
        halves = (
            [_covariance(t.sample(frac=0.5, random_state=draw), nodes) for t in tables.values()]
            for draw in np.random.default_rng(seed).integers(2**32, size=resamples)
        )
        tasks = (delayed(_estimate)(half / units, samples / 2, refine) for half in halves)
        frequency = np.zeros_like(C)
        with progress("resamples", resamples, delay=1) as bar:
            for refit in Parallel(n_jobs, return_as="generator")(tasks):
                frequency += refit.graphs > 0.1
                bar.update()
        frequency /= resamples
    fit = dataclasses.replace(fit, nodes=tuple(nodes), conditions=tuple(names))
    return dataclasses.replace(fit, frequency=frequency, warnings=tuple(doubts))


def _covariance(table: pd.DataFrame, nodes: list[Any]) -> Array:
    """Return the centred covariance, converting a slice of rows at a time to spare memory."""
    origin, total, products = table[:1].to_numpy(float), 0, 0
    for start in range(0, len(table), 20_000):
        rows = table.iloc[start : start + 20_000].to_numpy(float) - origin
        total, products = total + rows.sum(axis=0), products + rows.T @ rows
    order = [list(table).index(node) for node in nodes]
    centred = products - np.outer(total, total) / len(table)
    return centred[np.ix_(order, order)] / (len(table) - 1)


_Round = Round  # Results pickled by earlier releases look for it under this name.
