"""What `spectrum` returns: the tests of a graph, their summary, and the figure."""

from __future__ import annotations

import dataclasses
import textwrap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hji_support.covariance.moments import Moments
from hji_support.covariance.shrinkage import shrunk_towards
from hji_support.plotting.drawing import COLORS, panel_grid
from hji_support.results.model import Model
from hji_support.utils.libraries import plt
from hji_support.utils.linalg import ROUNDING, correlations_of
from hji_support.utils.types import Array

SPARE_SAMPLES = 2  # Beyond the nodes. With fewer, the log determinant is too wild to test.
NOISE = 3.0  # Standard deviations of the statistic. Less dependence than this is none to explain.


class Bartlett(NamedTuple):
    """The log likelihood ratio against stationarity, with its mean and variance by chance."""

    statistic: float
    mean: float
    variance: float

    @property
    def p_value(self) -> float:
        """By the gamma distribution with these moments, which is Bartlett's χ² for many rows."""
        from scipy.special import gammaincc

        rate = self.mean / self.variance
        return float(gammaincc(self.mean * rate, self.statistic * rate))

    def explained(self, gain: float) -> float:
        """Return the share of a rival's misfit, beyond chance, that a lead of `gain` removes."""
        whole = np.maximum(
            gain + np.maximum(self.statistic - self.mean, 0), NOISE * np.sqrt(self.variance)
        )
        return float(np.clip(gain / whole, 0, 1))


def bartlett(F: Array, spaces: NDArray[np.intp], samples: float) -> Bartlett:
    """Test that Fourier coefficients with the covariance `F` are uncorrelated between eigenspaces.

    Within one eigenspace the basis is arbitrary, so nothing is asked of it. Under the hypothesis,
    each log determinant is a sum of logarithms of χ² variables, whose moments are known.
    """
    from scipy.special import polygamma

    # A frequency with no power, as the mean has after it was subtracted, correlates with nothing.
    live = F.diagonal() > ROUNDING * F.diagonal().max()
    R, spaces = correlations_of(F[np.ix_(live, live)]), spaces[live]
    if samples < len(R) + SPARE_SAMPLES or len(set(spaces)) < 2:
        return Bartlett(np.nan, np.nan, np.nan)
    within = R * (spaces[:, None] == spaces)
    null, free = (np.log(np.linalg.eigvalsh(C).clip(ROUNDING)).sum() for C in (within, R))
    places = np.arange(len(R))
    whole = (samples - places) / 2
    blocks = (samples - places + np.searchsorted(spaces, spaces)) / 2
    mean = (polygamma(0, blocks) - polygamma(0, whole)).sum()
    return Bartlett(max(null - free, 0), mean, (polygamma(1, whole) - polygamma(1, blocks)).sum())


def stationary_model(
    nodes: tuple[Any, ...], rows: Moments, V: Array, power: Array, roughness: NDArray[np.intp]
) -> Model:
    """Return the model whose covariance is the rows', shrunk towards a stationary one.

    That has the smoothed periodogram, whose window narrows as the rows grow. Nearness is in the
    logarithm of the rank by `roughness`, since power changes fastest at the smooth end.
    """
    logs = np.log(np.searchsorted(np.sort(roughness), roughness) + 1)
    window = np.exp(-rows.samples * (logs[:, None] - logs) ** 2 / 2)
    target = V * (window @ power / window.sum(axis=1)) @ V.T
    unit = np.mean(rows.deviations**2)
    covariance = unit * shrunk_towards([target], rows.covariance / unit, rows.samples)
    return Model(nodes, rows.mean, covariance, np.zeros((0, len(nodes))))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Spectrum:
    """The findings of `spectrum`, which describes them."""

    frequencies: Array
    power: Array
    p_value: float
    p_relabelled: float
    explained: float
    samples: float
    model: Model
    warnings: tuple[str, ...]

    def plot(self, *, figure: Any = None) -> plt.Figure:
        """Draw the power against the frequency, in a new figure or in the empty one given."""
        figure, (ax,) = panel_grid([""], figure=figure)
        ax.set_axis_on()
        shown = np.where(self.power > ROUNDING * self.power.max(), self.power, np.nan)
        ax.semilogy(self.frequencies, shown, "o-", color=COLORS["blue"], markersize=4, linewidth=1)
        ax.set(xlabel="Graph frequency", ylabel="Power")
        return figure

    def __repr__(self) -> str:
        nodes = len(self.power)
        lines = [
            f"A spectrum on {nodes} nodes, from rows worth {self.samples:,.0f} independent ones."
        ]
        if self.samples < nodes + SPARE_SAMPLES + 1 and np.isnan(self.p_value):
            lines.append(
                f"That is too few to test stationarity, which needs {nodes + SPARE_SAMPLES + 1}."
            )
        elif np.isnan(self.p_value):
            lines.append("All the power is at one frequency, so stationarity cannot be tested.")
        else:
            lines.append(
                f"Against the signals being stationary on this graph, p = {self.p_value:.2g}."
            )
            lines.append(
                f"It explains {self.explained:.0%} of the dependence that a shuffled graph leaves."
            )
        lines.append(
            f"Against its fitting no better than when shuffled, p = {self.p_relabelled:.2g}."
        )
        lines += [f"Warning: {text}" for text in self.warnings]
        return "\n".join(textwrap.fill(line, 88) for line in lines)
