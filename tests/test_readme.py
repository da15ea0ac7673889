"""The README's example, run as it is printed."""

import re
from pathlib import Path

import pandas as pd

import hji_core as hji

README = (Path(__file__).parents[1] / "README.md").read_text("utf-8")


def test_the_example_turns_three_files_into_their_edges(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    graphs = hji.related_graphs(hji.erdos_renyi(8, 0.3, seed=0), rewirings=1, seed=0)
    signals = hji.sample_signals(hji.polynomial_covariance(graphs, [1, 0.3]), 5000, seed=0)
    for name, table in zip(["rest", "task", "sleep"], signals, strict=True):
        pd.DataFrame(table, columns=list("abcdefgh")).to_csv(f"{name}.csv", index=False)

    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", README, re.DOTALL)), names)
    assert names["filled"].equals(names["tables"]["rest"]) and not names["odd"].any(axis=None)

    rest = pd.read_csv("edges.csv").query("condition == 'rest'")
    found = {(ord(row.source) - ord("a"), ord(row.target) - ord("a")) for row in rest.itertuples()}
    assert found == {(i, j) for i, j in zip(*graphs[0].nonzero(), strict=True) if i < j}
    assert Path("graphs.png").stat().st_size
