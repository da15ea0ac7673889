"""The warnings, and the checks of arguments that every other file shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    pass


Array = NDArray[np.float64]
Seed = int | Sequence[int] | np.random.Generator | None


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached the accuracy that was asked for."""


class DataWarning(UserWarning):
    """The data may not support the graphs that were inferred from them."""


def require(condition: Any, message: str) -> None:
    if not condition:
        raise ValueError(message)


def choose(name: str, value: Any, *options: str) -> None:
    require(value in options, f"Unknown {name}={value!r}: use one of {options}.")


def symmetric_stack(matrices: Any, name: str) -> Array:
    """Return a checked (K, O, O) copy."""
    remedy = f"{name} must be (K, O, O), with K ≥ 1 and O ≥ 2. Pass one matrix as [C]."
    try:
        stack = np.array(matrices, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Unequal sizes or entries that are not numbers: {remedy}") from error
    square = stack.ndim == 3 and len(stack) and stack.shape[1] == stack.shape[2] > 1
    require(square, f"Got shape {stack.shape}: {remedy}")
    for k, matrix in enumerate(stack):
        message = f"{name}[{k}] is not finite: remove NaN and infinite values first."
        require(np.isfinite(matrix).all(), message)
        message = f"{name}[{k}] is not symmetric: check it, or pass (C + C.T) / 2."
        require(abs(matrix - matrix.T).max() <= 1e-6 * abs(matrix).max(), message)
    return (stack + stack.mT) / 2


def expand_weight(name: str, value: ArrayLike, K: int, pairs: bool = False) -> Array:
    """Expand a weight to one per graph, (K,), or one per pair, symmetric (K, K)."""
    given = np.asarray(value, dtype=float)
    require(np.isfinite(given).all() and (given >= 0).all(), f"Make {name} finite and ≥ 0.")
    if not pairs:
        require(given.shape in [(), (K,)], f"Give {name} as one number or {K}, one per graph.")
        return np.full(K, given)
    k, m = np.triu_indices(K, 1)
    if given.shape == (K, K) and (np.allclose(given, given.T) or not given[m, k].any()):
        given = given[k, m]
    message = f"Give {name} as one number, {len(k)} (one per pair) or a symmetric {K}×{K} matrix."
    require(given.shape in [(), k.shape], message)
    matrix = np.zeros((K, K))
    matrix[k, m] = matrix[m, k] = given
    return matrix
