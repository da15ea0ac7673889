"""`Model`, against the Gaussian's closed forms, SciPy and its simple rivals."""

import dataclasses
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter
from sklearn.covariance import ledoit_wolf

import hji_core as hji
from hji_support.covariance.shrinkage import covariance_selection

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

NAMES = list("abcdef")
EDGES = np.eye(6, k=1) + np.eye(6, k=-1)
UNITS = np.array([1, 1000, 1, 0.01, 5, 1])
C = np.linalg.inv(np.eye(6) - 0.45 * EDGES) * np.outer(UNITS, UNITS)
MEAN = 10 * UNITS
MODEL = hji.Model(tuple(NAMES), MEAN, C, np.zeros((0, 6)))


def drawn(rows, seed):
    X = MEAN + hji.sample_signals(C / np.outer(UNITS, UNITS), rows, seed=seed) * UNITS
    return pd.DataFrame(X, 100 + np.arange(rows), NAMES)


GAPPY = drawn(40, 0).mask(np.random.default_rng(0).random((40, 6)) < 0.4)


@pytest.mark.parametrize("noise", [0 * UNITS, 0.5 * UNITS**2])
def test_fill_is_the_conditional_mean_and_deviation(noise):
    filled, deviations = MODEL.fill(GAPPY, noise=noise, return_std=True)
    for label, row in GAPPY.iterrows():
        seen = row.notna().to_numpy()
        gain = np.linalg.solve((C + np.diag(noise))[np.ix_(seen, seen)], C[seen]).T
        assert np.allclose(filled.loc[label], MEAN + gain @ (row - MEAN)[seen])
        assert np.allclose(
            deviations.loc[label] ** 2 / UNITS**2, np.diag(C - gain @ C[seen]) / UNITS**2
        )
    assert noise.any() or filled.where(GAPPY.notna()).equals(GAPPY)


def test_the_score_is_the_log_density_of_what_was_seen():
    rows = GAPPY.dropna(how="all")
    densities = []
    for row in rows.to_numpy() / UNITS:
        seen = ~np.isnan(row)
        normal = stats.multivariate_normal(
            np.full(seen.sum(), 10), (C / np.outer(UNITS, UNITS))[np.ix_(seen, seen)]
        )
        densities.append(normal.logpdf(row[seen]) - np.log(UNITS[seen]).sum())
    assert MODEL.score(rows) == pytest.approx(np.mean(densities))


def test_a_residual_is_the_error_of_filling_that_reading_and_names_a_spike():
    residuals = MODEL.residuals(GAPPY)
    for node in NAMES:
        filled, deviations = MODEL.fill(GAPPY.assign(**{node: np.nan}), return_std=True)
        assert np.allclose(
            residuals[node], (GAPPY - filled)[node] / deviations[node], equal_nan=True
        )
    rows = drawn(500, 1)
    assert abs(MODEL.residuals(rows)).max(axis=None) < 5
    rows.loc[107, "d"] += 0.08
    assert abs(MODEL.residuals(rows)).stack().idxmax() == (107, "d")


def test_a_hidden_signal_is_its_regression_on_the_nodes():
    rng = np.random.default_rng(0)
    cause = rng.normal(size=50_000)
    X = drawn(50_000, 1) + np.outer(cause, [1, -1, 0, 1, 0, -1] * UNITS)
    loadings = X.corrwith(pd.Series(cause, X.index)).to_numpy()[None]
    model = hji.Model(tuple(NAMES), X.mean().to_numpy(), X.cov().to_numpy(), loadings)
    centred = X - X.mean()
    best = centred @ np.linalg.lstsq(centred, cause / cause.std())[0]
    assert np.allclose(model.hidden_signals(X).H0, best, atol=1e-3)
    assert MODEL.hidden_signals(X).shape == (50_000, 0)


KINDS = {
    "turned, with another column": lambda t: t.assign(note="kept").iloc[:, ::-1],
    "array": lambda t: t.to_numpy(),
    "one row": lambda t: t.to_numpy()[0],
    "Series": lambda t: t.iloc[0, ::-1],
    "polars": lambda t: pl.from_pandas(t.iloc[:, ::-1]),
    "Arrow": lambda t: pa.Table.from_pandas(t, preserve_index=False),
    "a row of xarray": lambda t: xr.DataArray(t.iloc[0, ::-1]),
    "xarray": lambda t: xr.DataArray(t, dims=["time", "node"]).T,
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_returns_what_it_was_given(kind):
    found, expected = MODEL.fill(KINDS[kind](GAPPY)), KINDS[kind](MODEL.fill(GAPPY))
    assert type(found) is type(expected)
    if isinstance(found, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected)
    else:
        assert np.allclose(np.asarray(found), np.asarray(expected))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (GAPPY.drop(columns="c"), {}, r"nothing for \['c'\]"),
        (GAPPY.to_numpy().T, {}, "It names"),
        (GAPPY.assign(c=np.inf), {}, "'inf' in node 'c'"),
        (GAPPY.assign(c="high"), {}, "'high' in node 'c'"),
        (GAPPY[:0], {}, "no rows"),
        (GAPPY, {"noise": -1}, "variance"),
        (GAPPY, {"noise": [1, 2]}, "each node"),
    ],
)
def test_bad_input_is_explained(rows, options, message):
    with pytest.raises(ValueError, match=message):
        MODEL.fill(rows, **options)


def test_memory_is_in_proportion_to_the_table():
    X = np.random.default_rng(0).normal(size=(5000, 100))
    X[:, :30] = X[::7, 50] = np.nan
    model = hji.Model(tuple(range(100)), np.zeros(100), np.eye(100) + 1, np.zeros((0, 100)))
    tracemalloc.start()
    model.fill(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * X.nbytes


# ---- The model of a fit


def test_covariance_selection_is_the_likeliest_covariance_on_its_graph():
    R = drawn(30, 0).corr().to_numpy()
    edges = (EDGES + np.eye(6, k=5) + np.eye(6, k=-5)) > 0
    precision = cp.Variable((6, 6), symmetric=True)
    free = cp.multiply(~edges * (1 - np.eye(6)), precision) == 0
    cp.Problem(cp.Maximize(cp.log_det(precision) - cp.trace(R @ precision)), [free]).solve(
        "CLARABEL"
    )
    assert np.allclose(covariance_selection(R, edges), np.linalg.inv(precision.value), atol=1e-3)


def test_a_model_is_in_the_users_units_and_survives_both_kinds_of_file(tmp_path):
    tables = {"wet": np.exp(drawn(5000, 0) / MEAN * 4), "dry": drawn(30_000, 1)[NAMES[::-1]]}
    result = hji.infer(tables, shift="none")
    result.save(tmp_path / "fit.npz")
    for each in (result, hji.Result.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(result))):
        for name, table in tables.items():
            model, table = each.model(name), table[NAMES]
            assert np.allclose(model.mean, table.mean(), rtol=0.005)
            assert (
                abs((model.covariance - table.cov()) / np.outer(table.std(), table.std())).max(
                    axis=None
                )
                < 0.04
            )
    with pytest.raises(ValueError, match="'wet', 'dry'"):
        result.model("damp")


def test_a_related_table_helps_a_short_one_and_an_unrelated_one_hardly_matters():
    scores = []
    for seed in range(6):
        graphs = [hji.erdos_renyi(15, 0.2, seed=[seed, k]) for k in (0, 0, 1)]
        X, like, unlike = hji.sample_signals(hji.markov_covariance(graphs, seed=0), 530, seed=seed)
        studies = {"alone": [], "related": [like], "unrelated": [unlike]}
        models = {
            name: hji.infer([X[:30], *others], independent=True, shift="none").model(0)
            for name, others in studies.items()
        }
        models["rival"] = dataclasses.replace(models["alone"], covariance=ledoit_wolf(X[:30])[0])
        scores.append({name: model.score(X[30:]) for name, model in models.items()})
    mean = pd.DataFrame(scores).mean()
    gain = mean.related - mean.alone
    assert mean.related > mean.rival + 1 and gain > 1 and mean.unrelated > mean.alone - gain / 5


def test_covariates_stay_in_the_model_and_an_absent_node_stays_out():
    age = np.random.default_rng(0).normal(size=2000)
    table = (drawn(2000, 0) + 3 * np.outer(age, UNITS)).assign(age=age)
    tables = {"all": table, "short": table.drop(columns="b")}
    result = hji.infer(tables, covariates="age", missing="keep", shift="none")
    assert np.allclose(result.model("all").residuals(table)[NAMES].std(), 1, atol=0.05)
    assert result.model("short").nodes == tuple("acdef")


def test_a_result_that_lacks_something_says_what():
    result = hji.infer(covariances=[C], n_samples=np.inf, shift="none")
    assert np.allclose(result.model().covariance, C, rtol=1e-5)
    with pytest.raises(ValueError, match="mean="):
        result.model().fill(GAPPY)
    assert np.allclose(result.model(mean=MEAN).fill(GAPPY), MODEL.fill(GAPPY), rtol=1e-4)
    with pytest.raises(ValueError, match="`solve`"):
        hji.solve([np.eye(2) + 1]).model()


def test_a_driver_that_raises_some_nodes_and_lowers_others_is_read_off_and_none_is_invented():
    rng = np.random.default_rng(0)
    chain = np.linalg.inv(np.eye(16) - 0.4 * (np.eye(16, k=1) + np.eye(16, k=-1)))
    X = hji.sample_signals(chain, 2000, seed=rng)
    assert hji.infer(X).model().hidden_signals(X).shape == (2000, 0)
    cause = rng.normal(size=2000)
    pull = np.tile([1, 0, -1, 0], 4)
    X += np.outer(cause, pull)
    model = hji.infer(X).model()
    (signal,) = model.hidden_signals(X).T
    r = np.corrcoef(signal, cause)[0, 1]
    ceiling = np.corrcoef(X @ np.linalg.lstsq(X, cause)[0], cause)[0, 1]
    assert abs(r) > ceiling - 0.02
    assert np.array_equal(np.sign(r * model.loadings[0, pull != 0]), pull[pull != 0])


@pytest.mark.parametrize("nuisance", ["memory", "covariate"])
def test_a_driver_is_read_off_though_cleaning_rescales_nodes_that_are_nearly_copies(nuisance):
    rng = np.random.default_rng(0)
    steps = abs(np.arange(20)[:, None] - np.arange(20))
    X = hji.sample_signals(0.99**steps, 3000, seed=rng)
    if nuisance == "memory":
        X = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], X, axis=0)
    cause = rng.normal(size=3000)
    table = pd.DataFrame(X + np.outer(cause, np.tile([0.7, 0, 0], 7)[:20])).add_prefix("n")
    options = {}
    if nuisance == "covariate":
        age = rng.normal(size=3000)
        table = (table + np.outer(age, np.linspace(0, 4, 20))).assign(age=age)
        options["covariates"] = ["age"]
    result = hji.infer(table, shift="none", **options)
    assert result.settings["hidden_kinds"] == ("driver",)
    assert abs(np.corrcoef(result.model().hidden_signals(table).H0, cause)[0, 1]) > 0.95
