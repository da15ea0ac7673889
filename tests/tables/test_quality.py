"""What `infer` and `compare` both say of the data, and what covariates leave behind."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import hji_core as hji

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

CHAIN = np.linalg.inv(np.eye(8) - 0.4 * (np.eye(8, k=1) + np.eye(8, k=-1)))
ENTRIES = {"infer": lambda tables: hji.infer(tables, shift="none"), "compare": hji.compare}


def drawn(rows, seed):
    return pd.DataFrame(hji.sample_signals(CHAIN, rows, seed=seed)).add_prefix("n")


def told(entry, change):
    return " ".join(ENTRIES[entry]([change(drawn(1000, seed)) for seed in range(2)]).warnings)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("digits", [1, 3])
@pytest.mark.parametrize(
    "derived", [lambda t: t.mean(axis=1), lambda t: t.n1 + t.n5, lambda t: 1.8 * t.n0 + 32]
)
def test_a_derived_column_is_named_however_it_was_rounded(entry, digits, derived):
    assert "drop" in told(entry, lambda t: t.assign(score=derived(t)).round(digits))
    assert "drop" not in told(entry, lambda t: t.round(digits))


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("lag", [1, 4])
@pytest.mark.parametrize("kept", [0, 0.7])
def test_a_delay_is_named(entry, lag, kept):
    def delayed(table):
        table[:] = lfilter([1], [1, -kept], table, axis=0)
        return table.assign(n7=np.roll(table.n0, lag) + table.n7)

    assert "'n7' follows node 'n0' with a delay" in told(entry, delayed)


@pytest.mark.parametrize("poles", [[1, -0.5], [1, -0.98], [1, -1], [1, -1.5, 0.8], [1, 0.7], None])
def test_memory_alone_is_no_delay(poles):
    """With None, each node has a memory of its own."""
    for seed in range(10):
        X = drawn(500, seed).to_numpy()
        filters = [poles or [1, -kept] for kept in np.linspace(0, 0.9, 8)]
        X = np.transpose(
            [lfilter([1], own, column) for own, column in zip(filters, X.T, strict=True)]
        )
        assert "delay" not in " ".join(hji.infer(X, shift="none").warnings)


READINGS = {
    "skewed": lambda rng, z: rng.lognormal(0, 0.6, z.shape) + 4 * z,
    "multiplied": lambda rng, z: rng.lognormal(z, 0.5),
    "low counts": lambda rng, z: rng.poisson(0.3 * np.exp(1.2 * z)),
    "high counts": lambda rng, z: rng.poisson(10 * np.exp(0.7 * z)),
    "steep items": lambda rng, z: 1.0 * (rng.normal(3 * z) > 1),
    "a parabola": lambda rng, z: rng.normal(z**2),
}


@pytest.mark.parametrize("kind", READINGS)
def test_a_covariate_leaves_neither_edges_nor_a_driver(kind):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        age = rng.normal(size=1500)
        table = pd.DataFrame(READINGS[kind](rng, np.tile(age, (8, 1)).T)).assign(age=age)
        result = hji.infer(table, covariates="age", shift="none", independent=True)
        assert result.edges().empty and not result.settings["hidden_kinds"]


@pytest.mark.parametrize("shape", [lambda X: np.exp(0.3 * X), np.sign, lambda X: X**3])
def test_the_order_of_independent_rows_changes_nothing_whatever_their_shape(shape):
    X = shape(drawn(500, 0).to_numpy())
    one, two = (hji.infer(Z, independent=True, shift="none") for Z in (X, X[X.sum(1).argsort()]))
    assert one.probability == pytest.approx(two.probability, abs=1e-4)


@pytest.mark.parametrize("drift", [np.sign, np.positive, np.zeros_like])
@pytest.mark.parametrize("rows", [20_000, 60_000])
def test_one_more_row_does_not_change_what_a_drifting_recording_is_worth(drift, rows):
    """A drift so large that it is filtered out leaves a worth that is known only roughly."""
    X = drawn(rows + 1, 0).to_numpy(copy=True)
    X[:, [0, 5]] += drift(np.linspace(-1, 1, rows + 1))[:, None]
    fits = [hji.infer(part, shift="none") for part in (X[:-1], X)]
    assert fits[0].settings["cleaning"] == fits[1].settings["cleaning"]
    short, long = (fit.settings["effective_samples"][0] for fit in fits)
    assert long == pytest.approx(short, rel=0.15)
    assert (long > 0.9 * rows) == (drift is np.zeros_like)


def test_a_narrow_table_with_arrow_types_reads_like_any_other():
    table = drawn(300, 0).iloc[:, :4]
    one, two = (hji.infer(t, shift="none") for t in (table, table.astype("double[pyarrow]")))
    assert np.allclose(one.graphs, two.graphs)
