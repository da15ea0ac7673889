"""Checks of arguments, whose messages name the cause and the remedy."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hji_support.utils.linalg import unit_peak
from hji_support.utils.types import Array, Mask

ASYMMETRY = 1e-6  # Relative to the largest entry. Rounding to single precision leaves less.


def require(condition: Any, message: str) -> None:
    """Raise `ValueError` unless `condition` holds. The message names cause and remedy."""
    if not condition:
        raise ValueError(message)


def choose(name: str, value: Any, *options: Any) -> None:
    """Require that the argument `name` is one of the `options`."""
    require(value in options, f"Unknown {name}={value!r}: use one of {options}.")


def require_counts(**counts: Any) -> None:
    """Require that each named argument is a whole number from 1 up."""
    for name, count in counts.items():
        require(isinstance(count, int | np.integer) and count > 0, f"Make {name} an integer ≥ 1.")


def require_positive(**numbers: Any) -> None:
    """Require that each named argument is one finite number above zero."""
    for name, number in numbers.items():
        require(np.ndim(number) == 0 and 0 < number < np.inf, f"Make {name} one positive number.")


def as_floats(values: Any, message: str) -> Array:
    """Return an argument as an array of floats, or raise `ValueError` with this message."""
    try:
        return np.asarray(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error


def symmetric_stack(matrices: Any, name: str) -> Array:
    """Return a (K, O, O) copy, after checking that it is finite and symmetric."""
    remedy = f"{name} must be (K, O, O), with K ≥ 1 and O ≥ 2. Pass one matrix as [C]."
    stack = as_floats(matrices, f"Unequal sizes or entries that are not numbers: {remedy}")
    square = stack.ndim == 3 and len(stack) and stack.shape[1] == stack.shape[2] > 1
    require(square, f"Got shape {stack.shape}: {remedy}")
    for k, matrix in enumerate(stack):
        label = f"{name}[{k}]" if len(stack) > 1 else name
        finite = np.isfinite(matrix).all()
        require(finite, f"{label} is not finite: remove NaN and infinite values first.")
        symmetric = abs(matrix - matrix.T).max() <= ASYMMETRY * abs(matrix).max()
        require(symmetric, f"{label} is not symmetric: check it, or average it with its transpose.")
    return (stack + stack.mT) / 2


def hidden_mask(hidden: ArrayLike, nodes: int) -> Mask:
    """Return which nodes are hidden, given their numbers or a mask."""
    given = np.asarray(hidden)
    if given.dtype == bool:
        require(given.shape == (nodes,), f"Give a mask of hidden nodes {nodes} entries, one each.")
        return given
    require(
        given.dtype.kind in "fiu" and np.isin(given, range(-nodes, nodes)).all(),
        f"Make hidden a mask, or node numbers from 0 to {nodes - 1}, not {hidden!r}.",
    )
    return np.isin(range(nodes), given % nodes)


def comparable(truth: ArrayLike, estimate: ArrayLike) -> tuple[Array, Array]:
    """Return both at a peak of 1, after checking that one can be scored against the other."""
    true = unit_peak(truth)
    found = unit_peak(estimate)
    message = f"Shapes {true.shape} and {found.shape} differ: apply observed_block."
    require(true.shape == found.shape, message)
    require(true.any(axis=(1, 2)).all(), "A true graph has no edge to score against.")
    return true, found
