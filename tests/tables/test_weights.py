"""The weights of `solve` are matched by label, whether text or integers, in any table."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import hji_core as hji

GRAPHS = hji.related_graphs(hji.erdos_renyi(5, 0.6, seed=0), rewirings=1, seed=0)
C = hji.sample_covariance(hji.polynomial_covariance(GRAPHS, [1, 0.3]), 2000, seed=0)
STATES = ["rest", "task", "sleep"]
TURN = [3, 0, 4, 2, 1]
PRICES = np.where(GRAPHS[0] > 0, 1.0 + np.add.outer(range(5), range(5)), np.inf)
OPTIONS = {"hidden": "none", "scale": "degrees", "rounds": 1}


def solved(nodes=range(5), **weights):
    tables = [pd.DataFrame(matrix, nodes, nodes) for matrix in C]
    return hji.solve(dict(zip(STATES, tables, strict=True)), **weights, **OPTIONS)


TABLES = {
    "pandas": lambda table: table,
    "rows in another order": lambda table: table.sort_index(),
    "rows unnamed": lambda table: table.reset_index(drop=True),
    "columns as text": lambda table: table.rename(columns=str),
    "xarray": xr.DataArray,
    "polars": lambda table: pl.from_pandas(table.rename(columns=str)),
    "Arrow": lambda table: pa.Table.from_pandas(table.rename(columns=str)),
    "dict of columns": lambda table: table.to_dict("list"),
    "by condition": lambda table: dict.fromkeys(STATES, table),
    "in a list": lambda table: [table] * 3,
    "a cube": lambda table: xr.DataArray(table).expand_dims(state=STATES[::-1]),
}


@pytest.mark.parametrize("nodes", [range(5), [7, 3, 9, 1, 5], list("abcde")], ids=str)
@pytest.mark.parametrize("kind", TABLES)
def test_prices_are_matched_by_label(kind, nodes):
    turned = pd.DataFrame(PRICES, nodes, nodes).iloc[TURN, TURN]
    fit = solved(nodes, alpha=TABLES[kind](turned))
    assert np.array_equal(fit.graphs, solved(alpha=PRICES).graphs)


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda items: xr.DataArray(pd.Series(items))])
@pytest.mark.parametrize("name", ["alpha", "mu"])
def test_weights_are_matched_to_the_conditions(name, kind):
    fit = solved(**{name: kind({"sleep": 3, "rest": 0.1, "task": 50})})
    assert fit.objective == solved(**{name: [0.1, 50, 3]}).objective
    with pytest.raises(ValueError, match=rf"{name} has nothing for \['task'\]"):
        solved(**{name: kind({"sleep": 3, "rest": 0.1, "play": 50})})


def test_a_table_of_betas_is_matched_and_can_be_saved(tmp_path):
    beta = pd.DataFrame([[0, 1, 2], [1, 0, 30], [2, 30, 0]], STATES, STATES)
    solved(beta=beta.iloc[::-1, [1, 2, 0]]).save(tmp_path / "fit.npz")
    assert hji.Result.load(tmp_path / "fit.npz").objective == solved(beta=[1, 2, 30]).objective


ALLOWED = GRAPHS[0] > 0
MASKS = [ALLOWED, pd.DataFrame(ALLOWED), [ALLOWED] * 3, nx.from_numpy_array(GRAPHS[0])]


@pytest.mark.parametrize("mask", [*MASKS, np.ma.masked_array(np.ones((5, 5)), ~ALLOWED)])
def test_a_mask_is_no_price(mask):
    with pytest.raises(ValueError, match="np.inf"):
        solved(alpha=mask)


def test_integers_that_name_other_nodes_are_not_taken_by_position():
    labels = [node + 1 for node in TURN]
    with pytest.raises(ValueError, match=r"nothing for \[0\]"):
        solved(alpha=pd.DataFrame(PRICES, labels, labels))


def test_a_collapsed_graph_is_said_to_be_so():
    covariance = np.eye(8)
    covariance[0, 1] = covariance[1, 0] = 0.5
    assert "collapsed onto 2 of the 8 nodes" in repr(hji.solve([covariance]))
    assert not hji.solve(C, hidden="none").warnings
