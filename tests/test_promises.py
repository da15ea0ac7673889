"""Programs and files from a release keep working. released/record.py made the fixtures."""

import inspect
import json
import operator
import pickle
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hji_core as hji

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("released/*/api.json"))
APIS = {folder.name: json.loads((folder / "api.json").read_text()) for folder in RELEASES}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return pickle.loads((release / "results.pickle").read_bytes())


@pytest.mark.parametrize(("commit", "name"), [(c, name) for c in APIS for name in APIS[c]])
def test_every_old_call_still_binds_as_it_did(commit, name):
    API = APIS[commit]
    assert name.partition(".")[0] in hji.__all__
    thing = operator.attrgetter(name)(hji)
    if API[name] is None:
        return
    signature = inspect.signature(thing)
    by_place = [argument for argument, kind, _ in API[name] if kind == "POSITIONAL_OR_KEYWORD"]
    assert signature.bind(*by_place).arguments == dict(zip(by_place, by_place, strict=True))
    signature.bind(**{argument: 0 for argument, _, _ in API[name]})
    signature.bind(**{argument: 0 for argument, _, default in API[name] if default is None})
    for argument, _, default in API[name]:
        assert default is None or repr(signature.parameters[argument].default) == default


def test_a_round_pickled_before_the_subpackages_still_opens():
    assert pickle.loads(b"chji_support.program\nRound\n.")._fields[-1] == "gap"


def test_an_old_pickle_lists_the_same_edges(release, stored):
    then = pd.read_csv(release / "edges.csv")
    now = stored["inferred"].edges()
    pd.testing.assert_frame_equal(now[list(then)], then, check_dtype=False)
    assert list(now)[:5] == list(then)[:5] and (now.sign == 1).all()


@pytest.mark.parametrize("name", ["solved", "inferred"])
def test_an_old_pickle_prints_draws_and_saves(stored, name, tmp_path):
    result = stored[name]
    assert repr(result).startswith("2 graphs on 7 nodes")
    assert list(result.to_networkx()) == list(result.conditions)
    figure = result.plot()
    assert len(figure.axes) == 2
    plt.close(figure)
    result.save(tmp_path / "result.npz")
    again = hji.Result.load(tmp_path / "result.npz")
    assert repr(again) == repr(result) and again.history[0].gap == result.history[0].gap


@pytest.mark.parametrize(
    "release", [r for r in RELEASES if (r / "study.npz").exists()], ids=lambda r: r.name
)
def test_a_saved_result_with_an_absent_node_opens_whole(release):
    result = hji.Result.load(release / "study.npz")
    for name, now in [("edges", result.edges()), ("differences", result.differences())]:
        then = pd.read_csv(release / f"study_{name}.csv")
        assert len(then)
        pd.testing.assert_frame_equal(now[list(then)], then, check_dtype=False)
    assert result.settings["absent"] == ((), (), (2,))
    assert "c" not in result.to_networkx()["short"]
    for figure in (result.plot(), result.plot_differences(), result.plot_fit()):
        assert len(figure.axes) == 3
        plt.close(figure)


def test_an_old_result_says_that_it_has_no_model(stored):
    with pytest.raises(ValueError, match="earlier release"):
        stored["inferred"].model("wet")


def test_a_result_is_pickled_under_its_public_name(stored):
    assert b"chji_core\nResult\n" in pickle.dumps(stored["solved"], protocol=0)


def test_solve_gives_the_released_answer_and_starts_warm_from_it(stored):
    then, options = stored["solved"], dict(rounds=2, scale="degrees")
    cold = hji.solve(stored["covariances"], **options)
    warm = hji.solve(stored["covariances"], **options, start=then)
    assert cold.settings == then.settings
    for now in (cold, warm):
        assert now.objective == pytest.approx(then.objective, rel=0.01)
        assert np.allclose(now.graphs, then.graphs, atol=0.01)
    assert warm.history[0].iterations < cold.history[0].iterations / 2


def test_an_old_sweep_resumes_and_keeps_its_bytes(release, tmp_path):
    path = Path(shutil.copy(release / "sweep.csv", tmp_path))
    settings = pd.read_csv(path)[["method", "noise", "seed"]].to_dict("records")
    settings.append({"method": "new", "noise": 0.5, "seed": 0})
    hji.sweep(lambda **_: {"error": 1 / 7, "converged": True}, settings, path, n_jobs=1)
    assert path.read_text() == (release / "sweep.csv").read_text() + "new,0.5,0,0.142857,True\n"
