"""Saved results come back whole, and written tables keep their text as text."""

import csv
import dataclasses
import datetime
import decimal
import json
import os
import zoneinfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hji_core as hji
from hji_support.convex.problem import Round
from hji_support.results import storage

ARRAY = np.random.default_rng(0).random((2, 3, 3))
NAMES = [
    *[
        None,
        True,
        1,
        2**70,
        1.0,
        0.1,
        float("inf"),
        1j,
        "1",
        "",
        "温度\0",
        b"\xff",
        ("a", (1, 2.5)),
    ],
    *[np.int32(3), np.uint64(2**63), np.float32(0.1), np.float64(2), np.str_("x"), np.bool_(True)],
    *[np.datetime64("2024-01-31"), np.timedelta64(3, "h"), decimal.Decimal("0.10"), range(3)],
    pd.Timestamp("2024-01-31 09:30:00.000000001"),
    pd.Timestamp("2024-10-27 01:30", tz="UTC").tz_convert("Europe/Paris"),  # A repeated hour.
    pd.Timestamp("2024-01-31T09:30+05:30"),
    *[pd.Timedelta("90min"), pd.Period("2024Q1"), pd.Interval(0, 2.5), frozenset([1, "a"])],
    *[datetime.date(2024, 1, 31), datetime.time(9, 30), datetime.timedelta(-1, 5)],
    datetime.datetime(2024, 1, 31, 9, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo")),
]
FIELDS = {
    "graphs": ARRAY,
    "signs": np.sign(ARRAY).astype(np.int8),
    "hidden_edges": np.empty((2, 3, 0)),
    "frequency": None,
    "history": (Round(ARRAY, 2 * ARRAY, 1.5, 40, float("nan")),),
    "settings": {"alpha": [1, 2.0], "beta": ARRAY[0], "hidden": "group", 3: {"type": "array"}},
    "_state": (ARRAY, ARRAY[0, 0]),
}


@pytest.fixture
def path(tmp_path):
    storage.save_fields(tmp_path / "fit.npz", FIELDS)
    return tmp_path / "fit.npz"


def test_fields_come_back(path):
    found = storage.load_fields(path)
    np.testing.assert_equal(found, FIELDS)
    assert found["history"][0].iterations == 40
    assert found["signs"].dtype == np.int8 and found["hidden_edges"].shape == (2, 3, 0)


def test_a_fit_comes_back(path):
    graphs = hji.related_graphs(hji.erdos_renyi(6, 0.4, seed=0), 2, rewirings=1, seed=0)
    signals = hji.sample_signals(hji.polynomial_covariance(graphs, [1, 0.4]), 500, seed=0)
    nodes = ["a", 2, 3.5, ("b", 1), "=1+1", "温度"]
    days = pd.date_range("2024-01-01", periods=2)
    fit = hji.infer(
        {day: pd.DataFrame(X, columns=nodes) for day, X in zip(days, signals, strict=True)}
    )
    fit.save(path)
    found = hji.Result.load(path)
    np.testing.assert_equal(dataclasses.asdict(found), dataclasses.asdict(fit))
    assert (found.nodes, found.conditions) == (tuple(nodes), tuple(days))


# The workers of pytest-xdist must agree on each id, and a set's repr differs between processes.
@pytest.mark.parametrize("name", NAMES, ids=lambda name: type(name).__name__)
def test_a_name_keeps_its_type(path, name):
    storage.save_fields(path, {"nodes": (name,)})
    (found,) = storage.load_fields(path)["nodes"]
    assert (type(found), found, str(found)) == (type(name), name, str(name))


def test_numpy_alone_reads_the_documented_format(path):
    with np.load(path, allow_pickle=False) as file:
        manifest = json.loads(file["manifest"].item())
        assert np.array_equal(file["graphs"], ARRAY)
    assert (manifest["format"], manifest["version"]) == ("hji_core.Result", 2)
    assert manifest["fields"]["graphs"] == {"type": "array", "value": "graphs"}


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="in nodes.*pickle"):
        storage.save_fields(path, {"nodes": (object(),)})

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        storage.save_fields(path, {"graphs": ARRAY})
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_damage_is_refused_or_harmless(path):
    whole = path.read_bytes()
    refused = 0
    for position in range(0, len(whole), 23):
        flipped = whole[:position] + bytes([whole[position] ^ 0xFF]) + whole[position + 1 :]
        for content in (flipped, whole[:position]):
            path.write_bytes(content)
            try:
                np.testing.assert_equal(storage.load_fields(path), FIELDS)
            except ValueError as error:
                assert "damaged" in str(error)
                refused += 1
    assert refused > len(whole) / 23


def test_a_later_version_and_a_foreign_file_are_refused(path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", 3)
        storage.save_fields(path, FIELDS)
    with pytest.raises(ValueError, match="version 3.*upgrade"):
        storage.load_fields(path)
    np.savez(path, graphs=ARRAY)
    with pytest.raises(ValueError, match="no manifest.*If Result.save wrote it"):
        storage.load_fields(path)


TEXTS = ["=1+1", "+x", "-x", "@x", " =x", "#N/A", "007", "温度", 'a,"b"\nc']
EDGES = pd.DataFrame({"=source": TEXTS, "weight": -np.arange(len(TEXTS)) / 4})


def test_text_stays_text_in_a_workbook(tmp_path):
    storage.write_table(tmp_path / "e.xlsx", EDGES.assign(long=2**60))
    names, weights, long = openpyxl.load_workbook(tmp_path / "e.xlsx").active.columns
    assert [(cell.value, cell.data_type) for cell in names] == [
        (t, "s") for t in ["=source", *TEXTS]
    ]
    assert [cell.value for cell in weights[1:]] == list(EDGES["weight"])
    assert long[1].value == str(2**60)


def test_no_cell_of_a_csv_starts_a_formula(tmp_path):
    storage.write_table(tmp_path / "e.csv", EDGES)
    with open(tmp_path / "e.csv", encoding="utf-8-sig", newline="") as file:
        names, weights = zip(*csv.reader(file), strict=True)
    assert names == ("'=source", "'=1+1", "'+x", "'-x", "'@x", "' =x", *TEXTS[5:])
    assert list(map(float, weights[1:])) == list(EDGES["weight"])


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_any_name_and_no_edges_can_be_written(tmp_path, suffix):
    names = [name for name in NAMES if name != "温度\0"]
    read = pd.read_excel if suffix == ".xlsx" else pd.read_csv
    for table in [pd.DataFrame({"source": names, "weight": 1.5}), EDGES[:0]]:
        storage.write_table(tmp_path / f"e{suffix}", table)
        assert len(
            read(tmp_path / f"e{suffix}", **{"sep": "\t"} if suffix == ".tsv" else {})
        ) == len(table)


def test_a_table_that_cannot_be_written_says_why(tmp_path):
    with pytest.raises(ValueError, match=".csv, .tsv or .xlsx"):
        storage.write_table(tmp_path / "e.xls", EDGES)
    with pytest.raises(ValueError, match="write a .csv"):
        storage.write_table(tmp_path / "e.xlsx", pd.DataFrame({"source": ["a\0"]}))
    with pytest.raises(FileNotFoundError, match="no folder"):
        storage.write_table(tmp_path / "nowhere" / "e.csv", EDGES)
    assert not list(tmp_path.iterdir())
