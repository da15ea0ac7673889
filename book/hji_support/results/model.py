"""A Gaussian model of one condition's rows, which puts a graph to use."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.moments import Moments
from hji_support.covariance.shrinkage import covariance_selection, shrunk_towards
from hji_support.results.record import EDGE_THRESHOLD, Record, hidden_label, kept_edges
from hji_support.tables.labels import matched
from hji_support.tables.readings import Readings
from hji_support.utils.linalg import correlations_of, outer
from hji_support.utils.types import Array, Mask
from hji_support.utils.validation import choose, require

PLAUSIBLE = 0.2  # An edge so probable is kept: leaving out a true one costs more than a false one.
DIAGONAL_LOADING = 0.05  # Of a node's variance. From 0.01 to 0.3 serve much alike.


def _patterns(gaps: Mask) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Yield the rows that have one pattern of gaps, and the nodes that they lack."""
    rows: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(gaps.any(axis=1)).tolist():
        rows.setdefault(gaps[row].tobytes(), []).append(row)
    for alike in rows.values():
        yield np.array(alike)[:, None], np.flatnonzero(gaps[alike[0]])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A Gaussian model of single rows in the user's units, from `spectrum` or `Result.model`.

    Its methods take one row or a table, with NaN in any gap. Columns are matched to the nodes by
    name, and others are ignored. What they return is of the kind given, and has its index.

    Attributes
    ----------
    nodes : tuple
        The names of the nodes, in the order of the arrays.
    mean : (O,) array
        The sample mean, or None after a fit to covariances.
    covariance : (O, O) array
        The sample covariance, shrunk towards what the graph and any other conditions imply.
    loadings : (H, O) array
        Each hidden node's signed correlation with each node. H may be 0.
    """

    nodes: tuple[Any, ...]
    mean: Array | None
    covariance: Array
    loadings: Array

    def score(self, rows: Any) -> float:
        """Return the mean log density of the rows, or of what they show. Higher is better."""
        X = self._centred(Readings.of(rows, self.nodes))
        gaps = np.isnan(X)
        precision = self._precision()
        X = _completed(X, precision)
        total = (X @ precision * X).sum() + (~gaps).sum() * np.log(2 * np.pi)
        total += len(X) * np.linalg.slogdet(self.covariance).logabsdet
        for alike, lost in _patterns(gaps):
            total += len(alike) * np.linalg.slogdet(precision[np.ix_(lost, lost)]).logabsdet
        return float(-total / 2 / len(X))

    def fill(self, rows: Any, *, noise: Any = 0, return_std: bool = False) -> Any:
        """Return the rows with each NaN replaced by its conditional mean: the Wiener filter.

        `noise` is the variance, in all nodes or in each, of white noise that these rows have beyond
        what the fitted ones had. It is then removed from every reading. With `return_std`, return
        a second table too, of each value's standard deviation.
        """
        readings = Readings.of(rows, self.nodes)
        noise = self._per_node(noise, "noise")
        require((noise >= 0).all(), "Make noise a variance ≥ 0.")
        X = self._centred(readings)
        gaps = np.isnan(X)
        precision = self._precision(noise)
        _completed(X, precision)
        if noise.any():
            X -= X @ (precision * noise)
        X += np.asarray(self.mean)
        np.copyto(X, readings.values, where=~gaps & (noise == 0))  # To the last digit.
        if not return_std:
            return readings.replaced(X)
        variances = _left_out_variances(gaps, precision)
        variances = np.where(gaps, variances - noise, noise - noise**2 / variances)
        return readings.replaced(X), readings.replaced(np.sqrt(variances.clip(0)))

    def residuals(self, rows: Any) -> Any:
        """Return each reading less what the rest of its row predicts, in standard deviations.

        A spike shows as one large value, and a stuck sensor as a column of them. A gap stays NaN.
        """
        readings = Readings.of(rows, self.nodes)
        X = self._centred(readings)
        gaps = np.isnan(X)
        precision = self._precision()
        errors = (
            _completed(X, precision) @ precision * np.sqrt(_left_out_variances(gaps, precision))
        )
        return readings.replaced(np.where(gaps, np.nan, errors))

    def hidden_signals(self, rows: Any) -> Any:
        """Return each hidden node's conditional mean in each row, as columns H0, H1 and so on.

        The unit is the hidden node's standard deviation, and the sign is that of its `loadings`.
        """
        readings = Readings.of(rows, self.nodes)
        precision = self._precision()
        weights = self.loadings * np.sqrt(self.covariance.diagonal()) @ precision
        signals = _completed(self._centred(readings), precision) @ weights.T
        return readings.beside(signals, list(map(hidden_label, range(len(weights)))))

    def _precision(self, noise: Any = 0) -> Array:
        return np.linalg.inv(self.covariance + noise * np.eye(len(self.nodes))).astype(float)

    def _per_node(self, value: Any, name: str) -> Array:
        numbers = matched(value, name, self.nodes)
        fits = numbers.shape in [(), (len(self.nodes),)] and np.isfinite(numbers).all()
        require(fits, f"Give {name} as one finite number, or one for each node.")
        return np.full(len(self.nodes), numbers)

    def _centred(self, readings: Readings) -> Array:
        if self.mean is None:
            raise ValueError("Covariances do not show the nodes' means: pass mean= to model().")
        return readings.values - self.mean

    def __repr__(self) -> str:
        return f"A Gaussian model of {len(self.nodes)} nodes, with {len(self.loadings)} more hidden"


def _completed(X: Array, precision: Array) -> Array:
    """Put its conditional mean in each gap of the centred rows `X`, and return them."""
    gaps = np.isnan(X)
    X[gaps] = 0
    slopes = X @ precision
    for alike, lost in _patterns(gaps):
        X[alike, lost] = -np.linalg.solve(precision[lost[:, None], lost], slopes[alike, lost].T).T
    return X


def _left_out_variances(gaps: Mask, precision: Array) -> Array:
    """Return the variance of each value, given the other values that its row shows."""
    variances = np.tile(1 / precision.diagonal(), (len(gaps), 1))
    for alike, lost in _patterns(gaps):
        unknown = np.linalg.inv(precision[np.ix_(lost, lost)])
        marginal = precision.diagonal() - (unknown @ precision[lost] * precision[lost]).sum(axis=0)
        marginal[lost] = 1 / unknown.diagonal()
        variances[alike] = 1 / marginal
    return variances


def model_of(result: Record, condition: Any, mean: Any) -> Model:
    """Return the model of `Result.model`."""
    if result._moments is None:
        raise ValueError(
            "This result holds no model, since it is from `solve`, which knows no sample sizes, "
            "or from an earlier release. Fit the signals with `infer`."
        )
    if condition is None and len(result.conditions) == 1:
        condition = result.conditions[0]
    choose("condition", condition, *result.conditions)
    k = result.conditions.index(condition)
    others = [Moments(*stored) for stored in result._moments]
    own = others.pop(k)
    seen = np.isfinite(own.deviations)
    block = np.ix_(seen, seen)

    # In this table's standard deviations. The others count alike, whatever their own scale.
    R = own.correlations[block]
    scaled = [
        (other.correlations * outer(other.deviations / own.deviations))[block] for other in others
    ]
    whole = [C / C.diagonal().mean() for C in scaled if np.isfinite(C).all()]
    targets = [np.eye(len(R)), np.mean(whole, axis=0)] if whole else [np.eye(len(R))]
    edges = (
        kept_edges(result, EDGE_THRESHOLD)
        if result.probability is None
        else result.probability > PLAUSIBLE
    )
    pooled = shrunk_towards(targets, R, own.samples)
    graphical = shrunk_towards(
        [*targets, covariance_selection(pooled, edges[k][block])], R, own.samples
    )
    R = (pooled + graphical) / 2  # The evidence flatters a graph that these same rows chose.

    # Where the rows hardly vary, the least error in a loading would swamp the hidden signal. So the
    # loadings are shrunk in those directions, as by diagonal loading in a beamformer.
    loadings = np.zeros((0, len(seen))) if result._loadings is None else result._loadings[k]
    fitted = (loadings * own.left)[:, seen]
    unit = correlations_of(R)
    model = Model(
        nodes=tuple(compress(result.nodes, seen)),
        mean=None if own.mean is None else own.mean[seen],
        covariance=R * outer(own.deviations[seen]),
        loadings=fitted @ np.linalg.solve(unit + DIAGONAL_LOADING * np.eye(len(R)), unit),
    )
    return model if mean is None else dataclasses.replace(model, mean=model._per_node(mean, "mean"))
