"""The cavity of each edge: what the likelihood and the sites of all other edges say of it.

Each edge's prior is replaced by a Gaussian site, so the posterior is Gaussian too. Its mean
comes from conjugate gradients, and its variances from the spectrum. Both cost O(N³).

The parameters travel in one (K, N + 1, N) array: the edges and the diagonal as a symmetric
matrix, and the log gains in the last row. An edge stands in it twice, so half of its
precision goes with each entry.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hji_support.stationary.likelihood import Linearised
from hji_support.stationary.model import Model, Parameters, edge_scales
from hji_support.utils.linalg import TINY, diagonals, outer_sum, to_matrices, to_pairs
from hji_support.utils.types import Array

GAIN_SPREAD = 0.3  # Of the prior on a log gain: filters alone spread nodes' deviations this much.
LEAST_DIAGONAL_SPREAD = 1.0  # Any less, and a diagonal is slow to leave a constant.
SCALE_STIFFNESS = 500  # The filter could undo any rescaling of S, so a spring holds its scale.
GRADIENT_STEPS = 15  # The next step goes on from here, so an unfinished solve does no harm.
GRADIENT_TOLERANCE = 0.02  # In posterior variances for each node.
SINGLE_PRECISION = 48  # Above so many nodes the products take most of the time, and this halves it.
CAVITY_ROUNDS = 4  # Of the scalar equation in `_entry_precisions`, which settles quickly.
HIDDEN_SHARE = 0.3  # About this share of a hidden node's pairs is still undecided.
SHARES = (1e-12, 0.98)  # Keeps a share of the information away from none and from all.


class Gaussians(NamedTuple):
    """One Gaussian for each edge of each graph, (K, pairs): the sites, or the cavities."""

    mean: Array
    variance: Array


class GaussianPosterior(NamedTuple):
    """What follows from the linearised likelihood and the sites."""

    cavities: Gaussians
    diagonal_move: Array
    gain_move: Array
    fitted: Array  # (K,), the effective number of parameters.
    complexity: float  # Minus the log Occam factor of the diagonal, the gains and collinear edges.


class _Precisions(NamedTuple):
    """The data's precision for each entry of S: `alone`, and with the others free."""

    alone: Array
    cavity: Array
    shared: float  # Nats by which entries that imitate each other widen the posterior.


class _Curvature:
    """The likelihood's curvature in the parameters, as a product that never forms the matrix."""

    def __init__(self, model: Model, at: Parameters, line: Linearised) -> None:
        self.model = model
        self.line = line
        self.scales = edge_scales(model.shift, at.edges)
        self.number: Any = np.float32 if line.vectors.shape[1] > SINGLE_PRECISION else np.float64
        self.vectors: Array = line.vectors.astype(self.number)
        self.transposed: Array = np.ascontiguousarray(self.vectors.mT)
        self.slopes: Array = line.slopes.astype(self.number)
        self.gain_slopes: Array = line.gain_slopes.astype(self.number)
        self.overlap: Array = line.overlap.astype(self.number)
        tangent = line.filter.tangent
        self.beyond_filter = np.eye(tangent.shape[1]) - tangent @ tangent.mT
        nodes = line.vectors.shape[1]
        self.free = np.ones((nodes + 1, nodes))
        self.free[-1] = model.gains & (np.arange(nodes) < at.log_gains.shape[1])
        np.fill_diagonal(self.free[:-1], model.shift == "precision")
        self.weights = line.information[:, None, None] * self.free

    def _drop_filter(self, Z: Array) -> Array:
        """Remove what other coefficients could do as well, since that is no evidence of an edge."""
        diagonal = diagonals(Z)
        diagonal[:] = (self.beyond_filter @ diagonal[..., None])[..., 0]
        return Z

    def forward(self, move: Array) -> Array:
        """Return the change in the whitened covariance."""
        S = (move[:, :-1] * self.scales).astype(self.number)
        if self.model.shift == "Laplacian":
            diagonals(S)[:] = -S.sum(axis=2)
        Z = self.slopes * (self.transposed @ S @ self.vectors)
        if self.model.gains:
            gains = move[:, -1:].astype(self.number)
            Z += self.gain_slopes * (self.transposed * gains @ self.vectors)
        return self._drop_filter(Z)

    def backward(self, Z: Array) -> Array:
        """Return the pull of a whitened residual on the parameters: the adjoint of `forward`."""
        V = self.vectors
        Z = self._drop_filter(Z)
        S = V @ (self.slopes * Z) @ self.transposed
        if self.model.shift == "Laplacian":
            S = S - outer_sum(diagonals(S)) / 2
        pull = np.zeros(self.weights.shape)
        pull[:, :-1] = (S + S.mT) * (self.scales / 2)
        if self.model.gains:
            pull[:, -1] = np.vecdot(V @ (self.gain_slopes * Z), V)
        return pull * self.weights

    def times(self, move: Array) -> Array:
        """Return the curvature times a move."""
        return self.backward(self.overlap @ self.forward(move) @ self.overlap)


def _entry_precisions(curvature: _Curvature, stiffness: Array, observed: int) -> _Precisions:
    """Estimate each entry's precision once the others, with this prior `stiffness`, are free.

    In the eigenbasis the data's precisions w are independent. The sites of all other
    entries are treated there as one precision ρ, chosen so that both bases agree on the
    share of the information that the data supply (Opper and Winther's adaptive TAP).
    """
    line = curvature.line
    nodes = line.vectors.shape[1]
    w = line.information[:, None, None] * line.slopes**2
    diagonals(w)[:] *= diagonals(curvature.beyond_filter).clip(0)
    others = (curvature.model.gains + HIDDEN_SHARE * (nodes - observed)) / nodes
    stiffness = stiffness[:, :observed, :observed]
    typical = w.mean(axis=(1, 2), keepdims=True) + SHARES[0]
    for _ in range(CAVITY_ROUNDS):
        share = (typical / (typical + stiffness)).mean(axis=(1, 2), keepdims=True) + others
        rho = typical * (1 / share.clip(*SHARES) - 1)
        supplied = w / (w + rho)
        share = supplied.mean(axis=(1, 2), keepdims=True).clip(SHARES[0], 1 - SHARES[0])
        typical = rho * share / (1 - share)
    squares = line.vectors**2
    alone = squares @ w @ squares.mT + SHARES[0]
    shares = (squares @ supplied @ squares.mT).clip(SHARES[0], 1 - SHARES[0])
    cavity = rho * shares / (1 - shares)
    Q = line.overlap
    for hidden in range(observed, nodes):  # Here what Q conceals matters too much to average.
        spread = line.vectors[:, hidden, :, None] * line.slopes
        seen = Q @ spread
        form = (spread.mT @ seen) * Q + seen * seen.mT
        exact = line.information[:, None] * np.vecdot(line.vectors @ form, line.vectors)
        exact = exact.clip(SHARES[0])
        cavity[:, hidden] = cavity[:, :, hidden] = exact * cavity[:, hidden] / alone[:, hidden]
        alone[:, hidden] = alone[:, :, hidden] = exact
    return _Precisions(alone, cavity, float(np.log((w + rho) / (typical + rho)).sum() / 4))


def _edge_precisions(curvature: _Curvature, entries: _Precisions, variance: Array) -> _Precisions:
    """Go from entries of S to edges, which in a Laplacian also move two diagonal entries."""
    cavity = entries.cavity
    if curvature.model.shift == "Laplacian":
        degree_variance = to_matrices(1 / (2 * to_pairs(cavity) + 1 / variance)).sum(axis=2)
        through_degree = 1 / (1 / (2 * diagonals(cavity)) + degree_variance)
        cavity = cavity + outer_sum(through_degree) / 2
    squares = curvature.scales**2
    return entries._replace(alone=entries.alone * squares, cavity=cavity * squares)


def _dot(first: Array, second: Array) -> Array:
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(first), -1))[:, None, None]


def _preconditioner(
    curvature: _Curvature, alone: Array, stiffness: Array
) -> Callable[[Array], Array]:
    """Return a rough inverse of the posterior's curvature, which takes each entry on its own.

    In a Laplacian all of a node's pairs move its degree, which is therefore N times stiffer than
    any one of them. Woodbury's identity allows for that, with one equation for each node.
    """
    ease = curvature.free / (alone + stiffness)
    if curvature.model.shift != "Laplacian":
        return lambda pull: ease * pull
    system = ease[:, :-1].copy()
    diagonals(system)[:] = system.sum(axis=2) + 2 / diagonals(alone[:, :-1])
    inverse = np.linalg.inv(system)

    def eased(pull: Array) -> Array:
        move = ease * pull
        resistance = np.vecdot(inverse, move[:, None, :-1].sum(axis=3))
        move[:, :-1] -= ease[:, :-1] * outer_sum(resistance)
        return move

    return eased


class _Solved(NamedTuple):
    """A move of the parameters, and the data's pull on them that remains after it."""

    move: Array
    pull: Array


def _solve(
    curvature: _Curvature, stiffness: Array, wanted: Array, spring: Array, alone: Array
) -> _Solved:
    """Find the Gaussian posterior's mean by preconditioned conjugate gradients.

    The prior draws the move towards `wanted`, and the `spring` resists a change of scale.
    """

    def product(move: Array) -> Array:
        return curvature.times(move) + stiffness * move + spring * _dot(spring, move)

    ease = _preconditioner(curvature, alone, stiffness)
    move = ease(wanted * stiffness)
    residual = curvature.backward(curvature.line.score.astype(curvature.number))
    residual += stiffness * wanted - product(move)
    direction = ease(residual)
    size = _dot(residual, direction)
    for _ in range(GRADIENT_STEPS):
        if size.max() < GRADIENT_TOLERANCE * len(curvature.free):
            break
        bent = product(direction)
        length = size / (_dot(direction, bent) + TINY)
        move += length * direction
        residual -= length * bent
        eased = ease(residual)
        last_size = size
        size = _dot(residual, eased)
        direction = eased + size / (last_size + TINY) * direction
    return _Solved(move, residual + stiffness * (move - wanted))


def _packed(edges: Array, diagonal: Array | float, gains: Array | float, observed: int) -> Array:
    matrices = to_matrices(edges)
    diagonals(matrices)[:] = diagonal
    packed = np.concatenate([matrices, np.zeros_like(matrices[:, :1])], axis=1)
    packed[:, -1, :observed] = gains
    return packed


def _occam(offsets: Array, precisions: Array, spread: float) -> float:
    """Return minus the log Occam factor of these numbers, under a Gaussian prior."""
    return float((np.log1p(precisions * spread**2) + (offsets / spread) ** 2).sum() / 2)


def gaussian_posterior(
    model: Model, at: Parameters, sites: Gaussians, line: Linearised
) -> GaussianPosterior:
    """Return each edge's cavity, and the moves of the parameters that have Gaussian priors."""
    observed = at.log_gains.shape[1]
    nodes = at.diagonal.shape[1]
    free_diagonal = model.shift == "precision"
    curvature = _Curvature(model, at, line)
    diagonal = at.diagonal - at.diagonal.mean(axis=1, keepdims=True)
    gains = at.log_gains - at.log_gains.mean(axis=1, keepdims=True)
    diagonal_spread = max(float(diagonal.std()), LEAST_DIAGONAL_SPREAD)
    diagonal_stiffness = diagonal_spread**-2 if free_diagonal else 1 / np.sqrt(TINY)
    stiffness = _packed(1 / sites.variance / 2, diagonal_stiffness, GAIN_SPREAD**-2, observed)

    entries = _entry_precisions(curvature, stiffness[:, :-1] / curvature.scales**2, observed)
    edges = _edge_precisions(curvature, entries, sites.variance)
    squares = line.vectors[:, :observed] ** 2
    for_gains = 2 * line.information[:, None] * np.vecdot(squares @ line.gain_slopes**2, squares)
    alone = _packed(to_pairs(edges.alone), 2 * diagonals(entries.alone), for_gains, observed)
    spring = _packed(at.edges, 0, 0, observed)
    firmness = edges.cavity.mean(axis=(1, 2), keepdims=True).clip(SCALE_STIFFNESS)
    spring *= np.sqrt(firmness / (_dot(spring, spring) + TINY))
    wanted = _packed(sites.mean - at.edges, -diagonal, -gains, observed)
    move, pull = _solve(curvature, stiffness * curvature.free, wanted, spring, alone + SHARES[0])

    cavity = to_pairs(edges.cavity)
    variance = 1 / cavity / 2
    fitted = (sites.variance / (sites.variance + variance)).sum(axis=1)
    complexity = entries.shared
    if free_diagonal:
        fitted += nodes
        complexity += _occam(diagonal, 2 * diagonals(entries.cavity), diagonal_spread)
    if model.gains:
        fitted += observed
        complexity += _occam(gains, for_gains, GAIN_SPREAD)
    mean = at.edges + to_pairs(move[:, :-1]) + to_pairs(pull[:, :-1]) / cavity
    return GaussianPosterior(
        cavities=Gaussians(mean, variance),
        diagonal_move=diagonals(move[:, :-1]),
        gain_move=move[:, -1, :observed],
        fitted=fitted,
        complexity=complexity,
    )
