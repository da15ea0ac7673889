"""The solver's steps, each against cvxpy's answer to its definition."""

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from hji_support.convex import admm, kernels
from hji_support.convex.problem import Program
from hji_support.tables.weights import pair_weights

K, N = 4, 4
COST = 0.3


def random_program(rng, hidden="group", squared=True):
    beta, eta = (pair_weights(rng.uniform(0, 0.4, 6), "w", range(K)) for _ in range(2))
    roots = rng.standard_normal((K, N, N))
    return Program(
        C=roots @ roots.mT,
        allowed=np.tile(~np.eye(N, dtype=bool), (K, 1, 1)),
        beta=beta,
        gamma=rng.uniform(0.5, 2, K),
        eta=eta * (hidden == "group"),
        mu=rng.uniform(0.5, 2, K),
        lower=np.ones(N),
        upper=np.full(N, np.inf),
        hidden=hidden,
        squared=squared,
        laplacian=False,
    )


def random_point(rng):
    point = rng.standard_normal(K * N * (3 * N + 1))
    S, _, R, _ = kernels.split_blocks(point, K, N)
    S += S.mT.copy()
    R -= R.mT.copy()
    return point


class Unknown:
    """A point as cvxpy's variables, and its distance from `point` as `rho` measures it."""

    def __init__(self, point, rho):
        self.S = [cp.Variable((N, N), symmetric=True) for _ in range(K)]
        self.P = [cp.Variable((N, N)) for _ in range(K)]
        self.R = [cp.Variable((N, N)) for _ in range(K)]
        self.d = [cp.Variable(N) for _ in range(K)]
        self.variables = self.S + self.P + self.R + self.d
        given = [part for block in kernels.split_blocks(point, K, N) for part in block]
        parts = zip(rho.ravel(), self.variables, given, strict=True)
        self.distance = sum(r / 2 * cp.sum_squares(v - value) for r, v, value in parts)

    def minimise(self, penalty, rules):
        cp.Problem(cp.Minimize(self.distance + penalty), rules).solve("CLARABEL")
        return np.concatenate([variable.value.ravel() for variable in self.variables])


@pytest.mark.parametrize("hidden, squared", [("group", True), ("nuclear", False), ("none", True)])
def test_the_prox_matches_its_definition(hidden, squared):
    rng = np.random.default_rng(0)
    program = random_program(rng, hidden, squared)
    z, rho = random_point(rng), rng.uniform(0.5, 2, (4, K))
    ours = np.empty_like(z)
    kernels.prox(z, ours, rho, np.full((K, N, N), COST), admm.penalties(program))

    x, penalty, rules = Unknown(z, rho), 0, []
    for k, (S, P, R) in enumerate(zip(x.S, x.P, x.R, strict=True)):
        size = cp.normNuc(P) if hidden == "nuclear" else cp.sum(cp.norm(P, axis=0))
        penalty += COST * cp.sum(S) + program.gamma[k] * size
        penalty += program.mu[k] * cp.norm(R, "fro") ** (1 + squared)
        for m in range(k):
            penalty += program.beta[k, m] * cp.sum(cp.abs(S - x.S[m]))
            penalty += program.eta[k, m] * cp.sum(cp.norm(cp.vstack([P, x.P[m]]), axis=0))
        rules += [S >= 0, cp.diag(S) == 0, x.d[k] >= 1]
        rules += [P == 0] if hidden == "none" else []
    assert ours == pytest.approx(x.minimise(penalty, rules), abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_projection_is_the_nearest_point_that_obeys_the_ties(seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng)
    point, rho = random_point(rng), rng.uniform(0.5, 2, (4, K))
    y, rules = Unknown(point, rho), []
    for C, S, P, R, d in zip(program.C, y.S, y.P, y.R, y.d, strict=True):
        rules += [R == C @ S - S @ C + P - P.T, d == cp.sum(S, axis=1)]
    kernels.project(point, rho, admm.factorise(program, *np.linalg.eigh(program.C), rho))
    assert point == pytest.approx(y.minimise(0, rules), abs=1e-5)


def test_only_a_real_compilation_is_announced(tmp_path):
    script = "import hji_core as hji; [hji.solve([[[2, 1], [1, 3]]], mu=mu) for mu in (1, 2)]"
    options = dict(env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, capture_output=True)
    first, second = (subprocess.run([sys.executable, "-c", script], **options) for _ in range(2))
    (line,) = first.stderr.splitlines()
    assert line.startswith(b"Compiling") and first.stdout == b""
    assert (second.returncode, second.stderr) == (0, b"")
