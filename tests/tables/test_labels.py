"""Whatever carries names is matched by name, in any library's tables."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr

import hji_core as hji

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

NAMES = list("abcd")
TURNED = list("cadb")
X = np.random.default_rng(0).normal(size=(2, 50, 4)) * [1, 2, 3, 4]
C = np.array([np.cov(x.T) for x in X])
REST, TASK = (pd.DataFrame(x, columns=NAMES) for x in X)
LONG = pd.concat([REST.assign(state="rest"), TASK.assign(state="task")], ignore_index=True)
CUBE = xr.DataArray(
    X, dims=["state", "k", "node"], coords={"state": ["rest", "task"], "node": NAMES}
)


def signals(data, condition=None, missing="raise"):
    return hji.infer(data, condition=condition, missing=missing, shift="none")


def covariances(data, n_samples=np.inf):
    return hji.infer(covariances=data, n_samples=n_samples, shift="none")


def means(result):
    return [result.model(name).mean for name in result.conditions]


def matrices(result):
    return [result.model(name).covariance for name in result.conditions]


KINDS = {
    "polars": lambda table: pl.DataFrame(table.to_dict("list")),
    "lazy polars": lambda table: pl.LazyFrame(table.to_dict("list")),
    "Arrow": pa.Table.from_pandas,
    "DataArray": xr.DataArray,
    "DataArray, nodes by time": lambda table: xr.DataArray(table, dims=["time", "node"]).T,
    "Dataset": xr.Dataset.from_dataframe,
    "dict of columns": lambda table: table.to_dict("list"),
    "list of rows": lambda table: table.to_dict("records"),
    "records": lambda table: table.to_records(index=False),
    "nullable": lambda table: table.astype("Float64"),
    "objects": lambda table: table.astype(object),
}


@pytest.mark.parametrize("kind", KINDS)
def test_columns_are_matched_by_name(kind):
    data = signals({"rest": KINDS[kind](REST), "task": KINDS[kind](TASK[TURNED])})
    assert (data.nodes, data.conditions) == (tuple(NAMES), ("rest", "task"))
    assert np.allclose(means(data), X.mean(axis=1))
    assert signals(KINDS[kind](REST)).nodes == tuple(NAMES)


@pytest.mark.parametrize(
    "data, condition",
    [
        (pl.DataFrame(LONG.to_dict("list")), "state"),
        (pa.Table.from_pandas(LONG), "state"),
        (LONG.set_index("state"), "state"),
        (LONG.astype({"state": "category"}), "state"),
        (pd.Series({"rest": REST, "task": TASK[TURNED]}), None),
        (CUBE, None),
        (CUBE.transpose("k", "state", "node"), "state"),
        (CUBE.to_dataset("node"), "state"),
        (CUBE.to_dataset("state"), None),
        ({"rest": CUBE[0], "task": CUBE[1].T}, None),
    ],
)
def test_conditions_keep_their_names(data, condition):
    found = signals(data, condition)
    assert (found.nodes, found.conditions) == (tuple(NAMES), ("rest", "task"))
    assert np.allclose(means(found), X.mean(axis=1))


def test_sparse_and_masked_arrays():
    assert np.allclose(means(signals([scipy.sparse.csr_matrix(x) for x in X])), X.mean(axis=1))
    masked = np.ma.masked_equal(X[0], X[0, 7, 1])
    with pytest.raises(ValueError, match="{1: 1}.*missing='drop'"):
        signals(masked)
    assert np.allclose(means(signals(masked, missing="drop")), np.delete(X[0], 7, 0).mean(axis=0))


def test_two_nodes_and_few_samples_are_enough():
    assert signals(X[0, :, :2]).nodes == (0, 1)
    assert signals(X[0, :2]).settings["effective_samples"] == (2,)


def test_dates_as_nodes_suggest_a_transposed_table():
    turned = REST.set_axis(pd.date_range("2024-01-01", periods=50)).T
    assert "transposed" in signals(turned).warnings[0]


SECOND = {
    "rows turned": TASK.cov().loc[TURNED],
    "columns turned": TASK.cov()[TURNED],
    "both, differently": TASK.cov().loc[TURNED, NAMES[::-1]],
    "rows unnamed": TASK[TURNED].cov().reset_index(drop=True),
    "columns unnamed": TASK[TURNED].cov().set_axis(range(4), axis=1),
    "no names": C[1],
    "polars": KINDS["polars"](TASK[TURNED].cov()),
    "polars, names in a column": KINDS["polars"](TASK.cov().loc[TURNED].reset_index()),
    "xarray": xr.DataArray(TASK.cov().loc[TURNED]),
}


@pytest.mark.parametrize("kind", SECOND)
def test_a_covariance_is_matched_by_name(kind):
    given = {"rest": REST.cov(), "task": SECOND[kind]}
    assert np.allclose(matrices(covariances(given)), C)
    found = hji.solve(given, rounds=1)
    assert (found.nodes, found.conditions) == (tuple(NAMES), ("rest", "task"))
    assert np.allclose(found.graphs, hji.solve(C, rounds=1).graphs)


def test_covariances_of_numbered_nodes_and_of_groups():
    numbered = pd.DataFrame(C[1])
    order = [2, 0, 3, 1]
    by_position = pd.DataFrame(C[1][np.ix_(order, order)], columns=order)
    for second in [numbered.loc[order], numbered[order], by_position]:
        assert np.allclose(matrices(covariances([C[0], second])), C)
    groups = LONG.groupby("state")
    found = covariances(groups.cov(), np.inf * groups.size())
    assert found.conditions == ("rest", "task") and np.allclose(matrices(found), C)


def test_plain_covariances_need_no_pandas():
    code = (
        "import sys, numpy, hji_core;"
        "assert hji_core.solve([numpy.eye(2), [[1, 2], [2, 1]]]).nodes == (0, 1);"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda counts: xr.DataArray(pd.Series(counts))])
def test_sample_counts_are_matched_by_name(kind):
    given = {"rest": C[0], "task": C[1]}
    found = covariances(given, kind({"task": 8, "rest": 900}))
    assert found.settings["effective_samples"] == (900, 8)
    with pytest.raises(ValueError, match=r"nothing for \['rest'\]"):
        covariances(given, kind({"task": 8, "sleep": 900}))


REFUSALS = {
    r"\['c'\] have no values in table 1": lambda: signals(
        [REST, TASK.assign(c=np.nan)], None, "drop"
    ),
    "Only 0 rows": lambda: signals(
        REST.mask(np.eye(4, dtype=bool)[np.arange(50) % 4]), None, "drop"
    ),
    "condition=": lambda: signals(LONG.groupby("state")),
    "'rest' in node 'state'.*condition=": lambda: signals(LONG),
    "agree in case": lambda: signals([REST, TASK.rename(columns={"a": "A "})]),
    "table 1 has no names": lambda: signals([REST, X[1]]),
    "column of table 0 has no name": lambda: signals(REST.rename(columns={"a": None})),
    "in node 'a'.*no number": lambda: signals(REST.assign(a=pd.to_timedelta(REST["a"], "s"))),
    "covariance 0 is complex": lambda: hji.solve(C * 1j),
    "complex": lambda: signals(X * 1j),
    "equal length": lambda: signals([[[1, 2], [3]]]),
    r"dict\(pairs\)": lambda: signals([("rest", REST), ("task", TASK)]),
    "not a int": lambda: signals(3),
    "0 on its diagonal": lambda: covariances([REST.corr() - np.eye(4)]),
    "'b' is constant": lambda: covariances([REST.assign(b=1).cov()]),
    "one triangle is empty": lambda: covariances([np.triu(C[0])]),
    r"index of Covariance 0 has nothing for \['a'\]": lambda: covariances(
        [REST.cov().rename(index={"a": "z"})]
    ),
    "one number or 2": lambda: covariances(C, "many"),
    "at least 2": lambda: covariances(C, np.nan),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_its_cause(cause):
    with pytest.raises(ValueError, match=cause):
        REFUSALS[cause]()
