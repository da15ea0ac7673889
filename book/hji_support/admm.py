"""The driver of ADMM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hji_support.admm_kernels import RELAXATION, compiled, split_blocks
from hji_support.checks import Array
from hji_support.program import GROUP, NONE, NUCLEAR, TINY, Program, Round

if TYPE_CHECKING:
    pass


def norms(blocks: Array, leading: int = 1) -> Array:
    flat = blocks.reshape(*blocks.shape[:leading], -1)
    return np.sqrt(np.vecdot(flat, flat))


def _extrapolate(past: list[tuple[Array, Array]]) -> Array:
    """Anderson acceleration: mix recent points so that their moves nearly cancel."""
    points, moves = (np.array(part) for part in zip(*past, strict=True))
    gram = moves @ moves.T
    if len(past) > 2 and gram[-1, -1] > 4 * gram[-2, -2]:  # The last mixture did harm.
        past.clear()
        return points[-2]
    ridge = (1e-6 * gram[-1, -1] + 1e-14 * gram.max() + TINY) * np.eye(len(past))
    mix = np.linalg.solve(gram + ridge, np.ones(len(past)))
    return mix / mix.sum() @ points


class Admm:
    """Steers the kernels: it sets ρ, measures the duality gap and remembers its state."""

    bar: Any

    def __init__(self, program: Program, tolerance: float, limit: int, state: Any) -> None:
        self.program, self.tolerance, self.limit, self.state = program, tolerance, limit, state
        self.K, self.n = program.C.shape[:2]
        self.lam, V = np.linalg.eigh(program.C)
        self.V = np.ascontiguousarray(V)
        # How much residual one unit of S typically makes.
        self.spread = np.maximum(self.lam.std(axis=1), 1e-6 * abs(self.lam).max(axis=1))

    def prepare(self, rho: Array) -> tuple[Array, tuple[Array, ...]]:
        """Bring ρ into a safe range. Return it for every entry, and what `_project` needs."""
        p, n, V = self.program, self.n, self.V
        unit = rho[0] / self.spread**2
        rho[1] = 1e16 * unit if p.hidden == NONE else rho[1].clip(1e-3 * unit, 1e5 * unit)
        rho[2] = np.where(p.squared | (p.mu == 0), 2 * p.mu, rho[2]).clip(1e-12 * unit, 1e12 * unit)
        rho[3] = rho[0] / n * (1000 if p.laplacian or p.upper[0] == 1 else 3)
        stiffness = 1 / (4 / rho[1] + 1 / rho[2])[:, None, None]
        gaps = self.lam[:, :, None] - self.lam[:, None]
        gain, u = 1 / (rho[0, :, None, None] + stiffness * gaps**2), V.sum(axis=1)[:, :, None]
        response = V @ (gain * u * u.mT + gain @ u**2 * np.eye(n)) @ V.mT / 2
        m = n if p.laplacian else int(p.lower.sum())  # The degrees that are tied.
        balance = np.zeros_like(V)
        balance[:, :m, :m] = np.linalg.inv(response[:, :m, :m] + np.eye(m) / rho[3, :, None, None])
        sizes = np.repeat([n * n, n * n, n * n, n], self.K)
        return np.repeat(rho.ravel(), sizes), (self.lam, V, gain, balance)

    def feasible(self, x: Array, costs: Array) -> tuple[Array, Array, float]:
        """Turn an iterate into feasible graphs and liftings, with their objective."""
        p, eye = self.program, np.eye(self.n)
        S, P, R, _ = split_blocks(x, self.K, self.n)
        A = S * (1 - eye)
        A += (A.sum(axis=2)[:, p.lower > 0] == 0).any(axis=1)[:, None, None] * (1 - eye)
        degree = A.sum(axis=2)[:, p.lower > 0].min(axis=1)[:, None, None]
        stretch = 1 / (degree if p.upper[0] == 1 else degree.clip(max=1))
        A, P = A * stretch, P * stretch
        half = p.C @ (A - p.laplacian * A.sum(axis=2)[:, None] * eye) + P
        actual, options = half - half.mT, []
        # Either leave the residual as it is, or let P absorb its excess over R.
        for lifting, left in [(P, actual), (P - (actual - R) / 2, R)][: 1 + (p.hidden != NONE)]:
            value = p.mu @ norms(left) ** (1 + p.squared)
            if p.hidden == NUCLEAR:
                value += p.gamma @ np.linalg.svdvals(lifting).sum(axis=1)
            else:
                squares = (lifting**2).sum(axis=1)
                value += p.gamma @ np.sqrt(squares).sum(axis=1)
                value += np.vdot(p.eta, np.sqrt(squares + squares[:, None]).sum(axis=2)) / 2
            options.append((value, lifting))
        value, P = min(options, key=lambda option: option[0])
        fused = sum(p.beta[k, :k] @ abs(A[:k] - A[k]).sum(axis=(1, 2)) for k in range(self.K))
        return A, P, float(value + fused + np.vdot(costs, A))

    def lower_bound(self, dual: Array, slope: Array, costs: Array, floor: float) -> float:
        """Shrink the ties' multipliers until no price is exceeded, and return their value.

        The prox's own multipliers, `slope`, exceed no price. No shrinking reaches a price
        of zero, so a price under `floor` counts as `floor`.
        """
        p, K, n = self.program, self.K, self.n
        S, P, R, d = split_blocks(dual, K, n)
        force = S.diagonal(axis1=1, axis2=2) if p.laplacian else -d
        wrong_sign = np.minimum(force, 0) * np.isinf(p.upper)
        # By Moreau's identity, a multiplier's prox is its excess over the prices.
        prox = compiled()(dual, 0, np.ones((4, K)), costs, p._replace(hidden=NONE), self.ties)[1]
        over_S = split_blocks(prox, K, n)[0] - (wrong_sign[:, None] + wrong_sign[:, :, None]) / 2
        if p.hidden == NUCLEAR:
            over_P = np.linalg.svdvals(P)[:, 0] - p.gamma
        else:
            allowed = np.maximum(
                np.linalg.norm(split_blocks(slope, K, n)[1], axis=1), p.gamma[:, None]
            )
            over_P = (np.linalg.norm(P, axis=1) - allowed).max(axis=1) * (p.hidden == GROUP)
        over_R = (norms(R) - p.mu) * (not p.squared)
        prices = np.maximum([p.gamma + p.eta.sum(axis=1) / np.sqrt(2), p.mu], floor / self.spread)
        worst_S = (over_S * (1 - np.eye(n)) / np.maximum(costs, floor)).max()
        shrink = 1 + max(worst_S, ([over_P, over_R] / prices).max())
        curvature = 4 * np.maximum(p.mu, 1e-6 * floor / self.spread**2)
        quadratic = p.squared * (norms(R) ** 2 / curvature).sum()
        return float(((force - wrong_sign) @ p.lower).sum() / shrink - quadratic / shrink**2)

    def rebalance(self, x: Array, y: Array, slope: Array) -> Array:
        """Set each ρ from how far its multiplier moved against its variable, and their sizes."""
        old_x, old_slope, rho = self.state
        parts = np.array([x, y, slope, x - old_x, slope - old_slope])[:, : -self.K * self.n]
        size_x, size_y, size_slope, moved, turned = norms(parts.reshape(5, 3, self.K, -1), 3) + TINY
        target = np.array([[2.5], [1], [1]]) * size_slope / np.maximum(size_x, size_y)
        target[:2] *= (turned / moved / target).clip(1e-3, 1e3)[:2] ** 0.7
        return np.vstack([target.clip(rho[:3] / 10, rho[:3] * 10), rho[3]])

    def solve_round(self, costs: Array) -> Round:
        """Iterate, ten steps at a time, until the duality gap is within the tolerance."""
        p, K, n, iterate = self.program, self.K, self.n, compiled()
        unit = costs.min(axis=(1, 2)).max() or p.beta.max() or (p.mu * self.spread).max() or 1
        if self.state is None:
            ratios = [np.ones(K), 1e4 / self.spread**2, 1e6 / self.spread**2, np.ones(K)]
            self.state = (np.zeros(K * n * (3 * n + 1)), 0, 50 * n * unit * np.array(ratios))
        x, slope, rho = self.state
        y, steps, retune, check = x, 0, 0.0, 0.0
        while True:
            if steps >= retune:  # Ever more rarely, so that ρ settles.
                rho = self.rebalance(x, y, slope) if steps else rho.copy()
                each, self.ties = self.prepare(rho)
                z, self.state, retune = x + slope / each, (x, slope, rho), 1.5 * steps
                past: list[tuple[Array, Array]] = []
            chunk = min(10, self.limit - steps)
            reached, x, y = iterate(z, chunk, rho, costs, p, self.ties)
            steps, slope = steps + chunk, each * (reached - x)
            self.bar.update(chunk)
            if steps >= min(check, self.limit):
                A, P, value = self.feasible(x, costs)
                dual = slope + each * (y - x)
                bound = self.lower_bound(dual, slope, costs, 1e-3 * value / A.sum() + TINY)
                gap = (value - max(bound, 0)) / max(bound, 1e-6 * unit)
                if gap <= self.tolerance or steps == self.limit or np.isnan(gap):
                    break
                check = steps + max(steps / 16, 10 * np.log10(gap / self.tolerance) + 1)
            reached += RELAXATION * (y - x)
            past = [*past[-5:], (reached, (reached - z) * np.sqrt(each))]
            z = _extrapolate(past)
        if not np.isfinite(value):
            raise RuntimeError("ADMM overflowed: rescale the covariances, or lower the weights.")
        self.state = (x, slope, rho)
        return Round(A, -P if p.laplacian else P, value, steps, float(gap))
