"""Completing the covariance of a table that lacks a node, from the tables that have it.

The node is assumed to depend on the other nodes there as it does elsewhere. What the table did
measure stays as it is, and may differ freely from the other tables.
"""

from __future__ import annotations

import numpy as np

from hji_support.covariance.cleaning import Cleaned
from hji_support.utils.linalg import LEAST_RIDGE, TINY, correlations_of, outer
from hji_support.utils.types import Array, Mask

ROUNDS = 200  # Of EM over the tables. They serve if a twentieth of the rows see a node.


def _completed(R: Array, seen: Mask, pooled: Array) -> Array:
    """Return the covariance of all nodes, if the unseen ones regress on the seen as in `pooled`."""
    block = np.ix_(seen, seen)
    slopes = np.linalg.solve(pooled[block], pooled[seen]).T
    slopes[seen] = np.eye(seen.sum())
    return pooled + slopes @ (R[block] - pooled[block]) @ slopes.T


def complete(tables: list[Cleaned]) -> list[Cleaned]:
    """Fill in the rows and columns of each table's `absent` nodes."""
    if not any(table.absent for table in tables):
        return tables
    nodes = len(tables[0].covariance)
    seen = np.array([~np.isin(range(nodes), table.absent) for table in tables])
    samples = np.array([table.samples for table in tables])
    R = [correlations_of(table.covariance) for table in tables]
    ridge = LEAST_RIDGE + (nodes / max((samples @ seen).min(), nodes)) ** 2
    pooled = np.eye(nodes)
    for _ in range(ROUNDS):
        whole = [_completed(*table, pooled) for table in zip(R, seen, strict=True)]
        pooled = np.average(whole, axis=0, weights=samples)
        pooled = (pooled + ridge * np.eye(nodes)) / (1 + ridge)
    # Each table has a unit of its own, so a node's deviation carries over as a ratio to the rest.
    logs = np.log([table.covariance.diagonal() + TINY for table in tables]) / 2
    usual = np.zeros(nodes)
    for _ in range(ROUNDS):
        units = np.mean(logs - usual, axis=1, where=seen, keepdims=True)
        logs = np.where(seen, logs, usual + units)
        usual = np.mean(logs - units, axis=0)
    return [
        table._replace(covariance=matrix * outer(np.exp(row))) if table.absent else table
        for table, matrix, row in zip(tables, whole, logs, strict=True)
    ]
