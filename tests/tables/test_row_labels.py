"""Clocks and counters are told from nodes by their values, in files and in DataFrames."""

import numpy as np
import pandas as pd
import pytest

import hji_core as hji

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

RNG = np.random.default_rng(0)
TICKS = np.arange(300)
NODES = pd.DataFrame(RNG.normal(size=(300, 4)).round(4), columns=list("abcd"))

CLOCKS = {
    "counter": TICKS + 1,
    "rounded seconds": (TICKS / 300).round(3),
    "jitter": TICKS + RNG.normal(0, 0.1, 300),
    "lost rows": np.sort(RNG.choice(400, 300, replace=False)),
    "restarts": TICKS % 50,
    "countdown": 300 - TICKS,
    "shuffled": RNG.permutation(300),
    "coarse": 1_700_000_000 + TICKS // 4,
    "nanoseconds": 1_700_000_000 * 10**9 + TICKS * 10**6,
    "dates": pd.date_range("2024-01-01", periods=300, freq="h", tz="UTC"),
    "durations": pd.to_timedelta(TICKS, "s"),
    "spelled dates": pd.date_range("2024-01-01", periods=300).strftime("%d %b %Y"),
    "times of day": pd.date_range("2024-01-01", periods=300, freq="s").time,
}
MEASURED = {
    "noise": RNG.normal(size=300),
    "reaction times": RNG.integers(200, 900, 300),
    "random walk with drift": RNG.normal(1.5, 1, 300).cumsum(),
    "trend": TICKS / 10 + RNG.normal(size=300),
    "slow sensor": (20 + TICKS / 100 + RNG.normal(0, 0.02, 300)).round(1),
    "wave": np.sin(TICKS / 20),
    "rare events": (RNG.random(300) < 0.02) * 1,
    "conditions": TICKS // 100,
}
IRREGULAR = RNG.exponential(size=300).cumsum()


def with_column(name, values, position):
    table = NODES.copy()
    table.insert(position, name, values)
    return table


def through_a_file(table, tmp_path, **options):
    table.to_csv(tmp_path / "t.csv", index=False)
    return hji.read_signals(tmp_path / "t.csv", **options)


def fitted(*tables):
    return hji.infer(tables, shift="none")


def notes(result):
    return [text for text in result.warnings if "clock" in text]


@pytest.mark.parametrize("position", [0, 2, 4])
@pytest.mark.parametrize("kind", CLOCKS)
def test_a_clock_is_no_node(kind, position, tmp_path):
    table = with_column("x", CLOCKS[kind], position)
    found = through_a_file(table, tmp_path)
    assert found.index.name == "x"
    assert found.reset_index(drop=True).equals(NODES)
    data = fitted(table, NODES)
    assert data.nodes == tuple(NODES)
    assert np.allclose(data.model(0).mean, NODES.mean())
    assert len(notes(data)) == 1 and "'x' is a clock" in notes(data)[0]


@pytest.mark.parametrize("name", ["x", "Time", "Index"])
@pytest.mark.parametrize("kind", MEASURED)
def test_a_measured_node_stays_whatever_its_name(kind, name, tmp_path):
    table = with_column(name, MEASURED[kind], 0)
    assert list(through_a_file(table, tmp_path)) == list(table)
    data = fitted(table)
    assert (data.nodes, notes(data)) == (tuple(table), [])


def test_a_column_that_only_rises_is_decided_by_its_name_or_by_the_user(tmp_path):
    assert through_a_file(with_column("onset", IRREGULAR, 4), tmp_path).index.name == "onset"
    table = with_column("rain", IRREGULAR, 4).assign(n=TICKS)
    with pytest.raises(ValueError, match=r"index=\['n', 'rain'\] if .* index=\['n'\] if"):
        through_a_file(table, tmp_path)
    assert list(through_a_file(table, tmp_path, index=["n"])) == [*NODES, "rain"]
    data = fitted(table.set_index("n"))
    assert "rain" in data.nodes and "'rain'" in notes(data)[0]


@pytest.mark.parametrize("table", [NODES.rank(), NODES.abs().cumsum()], ids=["ranks", "totals"])
def test_what_all_nodes_share_is_no_clock(table, tmp_path):
    assert through_a_file(table, tmp_path).shape == table.shape
    assert not notes(fitted(table))


def test_a_plain_array_keeps_its_clock_with_a_warning():
    data = fitted(with_column("x", TICKS, 1).to_numpy())
    assert len(data.nodes) == 5 and "Node 1 " in notes(data)[0]


def test_a_date_in_several_columns(tmp_path):
    dates = pd.date_range("2024-01-01", periods=300)
    table = NODES.assign(Year=dates.year, Month=dates.month, Day=dates.day)
    assert list(through_a_file(table, tmp_path)) == list(NODES)


def test_a_date_that_went_into_the_index_can_still_be_the_condition(tmp_path):
    table = through_a_file(NODES.assign(visit=["2024-01-05", "2024-02-09"] * 150), tmp_path)
    assert hji.infer(table, condition="visit").conditions == ("2024-01-05", "2024-02-09")


def test_infer_warns_of_a_clock():
    with pytest.warns(hji.DataWarning) as caught:
        result = hji.infer(with_column("x", TICKS, 2))
    assert any("'x' is a clock" in str(warning.message) for warning in caught)
    assert list(result.nodes) == list(NODES)
