"""The compiled steps of ADMM."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from hji_support.checks import Array
from hji_support.program import GROUP, NUCLEAR, TINY, Program

if TYPE_CHECKING:
    pass


# ADMM splits the program into its penalties, each simple alone (`_prox`), and the
# linear ties R = CS - SC + P - P' and d = S1, simple in C's eigenbasis (`_project`).
# One flat vector holds S, P, R and the degrees d, and `rho` has a row for each.
# With a Laplacian, S and P are negated: the degrees lie on S's diagonal, and d = 0.

RELAXATION = 1.8


def split_blocks(z: Array, K: int, n: int) -> tuple[Array, Array, Array, Array]:
    matrices = z[: -K * n].reshape(3, K, n, n)
    return matrices[0], matrices[1], matrices[2], z[-K * n :].reshape(K, n)


def _couple(x: Array, rho: Array, weights: Array, fused: bool) -> None:
    """Apply to each column the prox of Σ w |x_k - x_m| if `fused`, or of Σ w ‖(x_k, x_m)‖.

    Each pair of graphs in turn updates its pull on its two numbers, which w limits.
    """
    K = len(x)
    pairs = [(k, m) for k in range(K) for m in range(k) if weights[k, m] > 0]
    for start in range(0, x.shape[1], 256):  # A slice at a time stays in the CPU's cache.
        pulls = np.zeros((K, K, min(256, x.shape[1] - start)))
        for _ in range(1000):
            moved = size = 0.0
            for k, m in pairs:
                u, v, on_u, on_v = x[k, start:], x[m, start:], pulls[k, m], pulls[m, k]
                limit, step = weights[k, m], rho[k] * rho[m] / (rho[k] + rho[m])
                ease_u, ease_v, bold = 1 / rho[k], 1 / rho[m], min(rho[k], rho[m])
                for e in range(len(on_u)):
                    if fused:
                        a = min(max(on_u[e] + step * (u[e] - v[e]), -limit), limit)
                        b = -a
                    else:
                        a, b = on_u[e] + bold * u[e], on_v[e] + bold * v[e]
                        shrink = limit / max(np.sqrt(a * a + b * b), limit)
                        a, b = a * shrink, b * shrink
                    u[e] -= (a - on_u[e]) * ease_u
                    v[e] -= (b - on_v[e]) * ease_v
                    moved += abs(a - on_u[e]) + abs(b - on_v[e])
                    size += abs(a)
                    on_u[e], on_v[e] = a, b
            if moved <= 1e-12 * size:
                break


def _prox(z: Array, out: Array, rho: Array, costs: Array, program: Program) -> None:
    """Write to `out` the point that minimises the penalties plus ρ/2 ‖out - z‖²."""
    K, n = costs.shape[:2]
    S, P, R, d = split_blocks(z, K, n)
    new_S, new_P, new_R, new_d = split_blocks(out, K, n)
    edges, lengths, kept = np.empty((K, n * (n - 1) // 2)), np.zeros((K, n)), np.zeros((K, n))
    for k in range(K):  # Take each edge's price, and each column's.
        for i in range(n):
            for j in range(i):
                edges[k, i * (i - 1) // 2 + j] = S[k, i, j] - costs[k, i, j] / rho[0, k]
            for j in range(n):
                lengths[k, j] += P[k, i, j] ** 2
        for j in range(n if program.hidden == GROUP else 0):
            lengths[k, j] = np.sqrt(lengths[k, j])
            kept[k, j] = max(lengths[k, j] - program.gamma[k] / rho[1, k], 0.0)
    _couple(edges, rho[0], program.beta, True)
    _couple(kept, rho[1], program.eta, False)
    for k in range(K):
        if program.squared:
            shrink = rho[2, k] / (rho[2, k] + 2 * program.mu[k])
        else:
            length = np.sqrt(R[k].ravel() @ R[k].ravel()) + TINY
            shrink = max(1 - program.mu[k] / rho[2, k] / length, 0.0)
        share = np.maximum(kept[k], 0) / (lengths[k] + TINY)
        for i in range(n):
            for j in range(i):
                new_S[k, i, j] = new_S[k, j, i] = max(edges[k, i * (i - 1) // 2 + j], 0.0)
            for j in range(n):
                new_P[k, i, j], new_R[k, i, j] = share[j] * P[k, i, j], shrink * R[k, i, j]
            degree = -S[k, i, i] if program.laplacian else d[k, i]
            degree = min(max(degree, program.lower[i]), program.upper[i])
            new_S[k, i, i], new_d[k, i] = (-degree, 0.0) if program.laplacian else (0.0, degree)
        if program.hidden == NUCLEAR:  # Shorten singular values in place of columns.
            squares, U = np.linalg.eigh(P[k].T @ P[k])
            singular = np.sqrt(np.maximum(squares, TINY))
            share = np.maximum(1 - program.gamma[k] / rho[1, k] / singular, 0)
            np.dot(P[k] @ U * share, U.T, new_P[k])


def _project(z: Array, rho: Array, lam: Array, V: Array, gain: Array, balance: Array) -> None:
    """Move `z` to the nearest point, as ρ measures it, with R = CS - SC + P - P' and d = S1."""
    K, n = lam.shape
    S, P, R, d = split_blocks(z, K, n)
    X, half, T = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    ones, sums = np.ones(n), np.empty(n)
    for k in range(K):
        stiffness = 1 / (4 / rho[1, k] + 1 / rho[2, k])
        # S is symmetric and P - P' - R antisymmetric, so one matrix carries both.
        for i in range(n):
            for j in range(n):
                X[i, j] = S[k, i, j] + P[k, i, j] - P[k, j, i] - R[k, i, j]
        np.dot(V[k].T, np.dot(X, V[k], half), T)
        for i in range(n):
            for j in range(n):
                pull = stiffness * (lam[k, i] - lam[k, j]) * (T[i, j] - T[j, i])
                X[i, j] = gain[k, i, j] * (rho[0, k] * (T[i, j] + T[j, i]) - pull) / 2
        # The degrees' multipliers then correct S.
        u = ones @ V[k]
        force = balance[k] @ (V[k] @ np.dot(X, u, sums) - d[k])
        v = force @ V[k]
        for i in range(n):
            d[k, i] += force[i] / rho[3, k]
            for j in range(n):
                s = X[i, j] - gain[k, i, j] * (v[i] * u[j] + u[i] * v[j]) / 2
                X[i, j] = s + (lam[k, i] - lam[k, j]) * s + (T[i, j] - T[j, i]) / 2
        np.dot(np.dot(V[k], X, half), V[k].T, T)
        # P and R share what is left of the mismatch.
        to_P, to_R = stiffness / rho[1, k], stiffness / rho[2, k] / 2
        for i in range(n):
            for j in range(n):
                S[k, i, j] = (T[i, j] + T[j, i]) / 2
                P[k, i, j] -= to_P * (T[i, j] - T[j, i])
                R[k, i, j] += to_R * (T[i, j] - T[j, i])


def _iterate(z: Array, steps: int, rho: Array, costs: Array, program: Program, ties: Any) -> Any:
    """Take over-relaxed steps from `z`. Return the new z, its prox x and its projection y."""
    z, x, y = z.copy(), np.empty_like(z), np.empty_like(z)
    _prox(z, x, rho, costs, program)
    for step in range(steps):
        if step:
            for i in range(len(z)):
                z[i] += RELAXATION * (y[i] - x[i])
            _prox(z, x, rho, costs, program)
        for i in range(len(z)):
            y[i] = 2 * x[i] - z[i]
        _project(y, rho, *ties)
    return z, x, y


@functools.cache
def compiled() -> Any:
    """Compile `_iterate` with numba, cached on disk wherever a cache can be written."""
    import numba.extending

    options: dict[str, Any] = {"fastmath": {"contract", "reassoc", "arcp"}, "error_model": "numpy"}
    for helper in (split_blocks, _couple, _prox, _project):
        numba.extending.register_jitable(**options)(helper)
    try:
        return numba.njit(cache=True, **options)(_iterate)
    except RuntimeError:
        return numba.njit(**options)(_iterate)
