"""The records that pass between `solve` and its solvers."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from hji_support.checks import Array

if TYPE_CHECKING:
    pass


class Round(NamedTuple):
    """One convex solve in a reweighted sequence. `gap` is its relative duality gap."""

    graphs: Array
    lifting: Array
    objective: float
    iterations: int
    gap: float


HIDDEN = ("group", "nuclear", "none")
GROUP, NUCLEAR, NONE = range(3)
TINY = 1e-150


class Program(NamedTuple):
    """What stays fixed from round to round. Every degree lies in [lower, upper]."""

    C: Array
    beta: Array
    gamma: Array
    eta: Array
    mu: Array
    lower: Array
    upper: Array
    hidden: int
    squared: bool
    laplacian: bool
