"""The sweep runner: the same rows however the work is done, and none lost to a kill."""

import contextlib
import io
import os
import random
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest

import hji_core as hji

SETTINGS = [{"samples": samples, "seed": seed} for samples in (100, 10_000) for seed in range(4)]


def recover(samples, seed):
    graph = hji.erdos_renyi(8, 0.4, seed=seed)
    C = hji.sample_covariance(hji.markov_covariance([graph], seed=seed), samples, seed=seed)
    fit = hji.solve(C, rounds=2, scale="degrees")
    return {"error": hji.graph_error(graph, fit.graphs), "converged": fit.converged}


def cheap(samples, seed):
    return {"error": (seed + 1) / samples**0.5, "status": "ok"}


def recorded(calls):
    def trial(**setting):
        calls.append(setting)
        return cheap(**setting)

    return trial


@pytest.fixture(autouse=True)
def not_reproducing(monkeypatch):
    monkeypatch.delenv("HJI_REPRODUCE", raising=False)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """The bytes that one worker writes for real solves."""
    path = tmp_path_factory.mktemp("serial") / "rows.csv"
    table = hji.sweep(recover, SETTINGS, path, n_jobs=1)
    assert table["error"].nunique() == len(SETTINGS)  # So a row in the wrong place would show.
    return path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows.csv"


@pytest.fixture
def stored(path):
    hji.sweep(cheap, SETTINGS, path, n_jobs=1)
    return path


def test_rows_do_not_depend_on_the_order_of_work(serial, path):
    hji.sweep(recover, SETTINGS[::-1], path, n_jobs=1)
    header, *rows = path.read_bytes().splitlines()
    assert [header, *rows[::-1]] == serial.splitlines()


def test_rows_do_not_depend_on_the_number_of_workers(serial, path):
    hji.sweep(recover, SETTINGS, path, n_jobs=2)
    assert path.read_bytes() == serial


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_back_ends_give_identical_rows(serial, path, backend):
    with joblib.parallel_config(backend=backend):
        hji.sweep(recover, SETTINGS, path, n_jobs=2)
    assert path.read_bytes() == serial


def test_multiprocessing_runs_a_closure_in_workers_and_saves_as_it_goes(path):
    last = 19
    settings = [{"seed": seed} for seed in range(last + 1)]

    def trial(seed):
        return {"worker": os.getpid(), "share": 1 / (last - seed)}

    with joblib.parallel_config(backend="multiprocessing"):
        with pytest.raises(ZeroDivisionError):
            hji.sweep(trial, settings, path, n_jobs=2)
        assert len(whole_lines(path)) > last / 2
        table = hji.sweep(trial, settings[:last], path, n_jobs=2)
    assert table.seed.tolist() == list(range(last)) and os.getpid() not in set(table.worker)


def test_a_dask_cluster_gives_identical_rows(serial, path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        hji.sweep(recover, SETTINGS, path)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert path.read_bytes() == serial


KILLABLE = """
import sys, time
import hji_core as hji

n_jobs, life = int(sys.argv[1]), sys.argv[2]

def trial(seed):
    with open(f"{life}.log", "a") as log:
        log.write(f"{seed}\\n")
    if life != "last":  # These lives never reach the end, however late the kill comes.
        time.sleep(60 if seed == 299 else 0.001)
    return {"square": seed**2}

hji.sweep(trial, [{"seed": seed} for seed in range(300)], "rows.csv", n_jobs=n_jobs)
"""


def whole_lines(path):
    return path.read_text().split("\n")[:-1] if path.exists() else []


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_kill_loses_and_repeats_no_finished_row(path, n_jobs):
    chance, finished = random.Random(n_jobs), []
    for life in ["first", "second", "third", "fourth", "last"]:
        log = path.with_name(f"{life}.log")
        command = [sys.executable, "-c", KILLABLE, str(n_jobs), life]
        with subprocess.Popen(command, cwd=path.parent, start_new_session=True) as child:
            if life != "last":
                while not log.exists() and child.poll() is None:
                    time.sleep(0.001)
                time.sleep(chance.uniform(0, 0.08))
                os.killpg(child.pid, signal.SIGKILL)  # The child and its own workers.
        assert child.returncode == (0 if life == "last" else -signal.SIGKILL)
        rows = whole_lines(path)[1:]
        assert set(finished) <= set(rows) and len(set(rows)) == len(rows)
        assert not {row.split(",")[0] for row in finished} & set(whole_lines(log))
        finished = rows
    assert finished == [f"{seed},{seed**2}" for seed in range(300)]
    assert len(whole_lines(log)) < 300  # The killed lives did save something.


@pytest.mark.parametrize("alias", ["rows.csv", "link.csv"])
def test_a_second_sweep_waits_and_runs_only_what_the_first_left(path, alias):
    path.with_name("link.csv").symlink_to(path)
    calls = []
    arguments = (recorded(calls), SETTINGS[2:], path.with_name(alias))
    second = threading.Thread(target=hji.sweep, args=arguments, kwargs={"n_jobs": 1})
    waiting = threading.Event()

    class Listener(io.StringIO):  # Polling capsys would lose what is written while it is read.
        def write(self, text):
            if "Waiting for another sweep" in text:
                waiting.set()
            return super().write(text)

    def trial(**setting):
        if setting == SETTINGS[1]:
            second.start()
            assert waiting.wait(timeout=60)
        return cheap(**setting)

    with contextlib.redirect_stderr(Listener()):
        hji.sweep(trial, SETTINGS[:5], path, n_jobs=1)
        second.join()
    assert calls == SETTINGS[5:]
    assert pd.read_csv(path).error.count() == len(SETTINGS)


def test_a_row_that_lost_its_measurements_is_run_again(stored):
    whole, calls = stored.read_text(), []
    stored.write_text(whole.replace("100,1,0.2,ok", "100,1,,"))
    hji.sweep(recorded(calls), SETTINGS, stored, n_jobs=1)
    assert calls == [SETTINGS[1]] and stored.read_text() == whole


def test_a_file_cut_at_any_byte_resumes_after_its_last_whole_line(path):
    settings = SETTINGS[:3]
    hji.sweep(cheap, settings, path, n_jobs=1)
    whole = path.read_bytes()
    for length in range(len(whole) + 1):
        path.write_bytes(whole[:length])
        calls, intact = [], len(whole_lines(path)[1:])
        hji.sweep(recorded(calls), settings, path, n_jobs=1)
        assert calls == settings[intact:] and path.read_bytes() == whole


def test_a_trial_that_raises_stops_the_sweep_and_keeps_the_rows_before_it(path):
    with pytest.raises(ZeroDivisionError):
        hji.sweep(cheap, [*SETTINGS, {"samples": 0, "seed": 0}], path, n_jobs=1)
    assert len(whole_lines(path)) == 1 + len(SETTINGS)


CACHED = """
import functools
import hji_core as hji

@functools.cache
def square(seed):
    return seed**2

hji.sweep(lambda seed: {"square": square(seed)}, [{"seed": 1}, {"seed": 2}], "rows.csv", n_jobs=2)
"""


def test_a_trial_that_workers_cannot_load_names_the_remedy(path):
    command = [sys.executable, "-c", CACHED]
    run = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, check=False)
    assert run.returncode != 0
    assert "Pass n_jobs=1" in run.stderr.splitlines()[-1]


def test_the_file_of_another_sweep_is_refused_and_left_alone(stored):
    before = stored.read_bytes()
    with pytest.raises(ValueError, match="choose another file"):
        hji.sweep(cheap, [{"nodes": 3}], stored, n_jobs=1)
    assert stored.read_bytes() == before


@pytest.mark.parametrize(
    "content, message",
    [
        (b"samples,seed,error\n1,0,0.5\n1,1,0.6\n", "do not tell apart"),
        (b"samples,error\n1,0.5\n2,0.6", "line break"),
        (b"samples,error,error\n1,0.5,0.6\n", "one name"),
        (b"samples,error\n1,0.5,0.6\n", "longer than the header"),
        (b"nodes,error\n", "other settings"),
        (b"A note of one line", "other settings"),
    ],
)
def test_a_file_that_would_lose_something_is_refused_and_left_alone(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        hji.sweep(lambda samples: {"error": 0}, [{"samples": 3}], path, n_jobs=1)
    assert path.read_bytes() == content


def test_other_settings_and_further_measurements_lose_no_cell(stored):
    def trial(samples, seed):
        return {f"extra{seed}": seed}

    before = pd.read_csv(stored)
    after = hji.sweep(trial, [{"samples": 1, "seed": seed} for seed in (0, 1)], stored, n_jobs=1)
    pd.testing.assert_frame_equal(after[2:][list(before)].reset_index(drop=True), before)
    assert (after.extra0[0], after.extra1[1]) == (0, 1)


def test_settings_that_could_not_be_found_again_are_refused(path):
    with pytest.raises(ValueError, match="same keys"):
        hji.sweep(cheap, [{"samples": 1}, {"samples": 1, "seed": 0}], path, n_jobs=1)
    with pytest.raises(ValueError, match="also a setting"):
        hji.sweep(lambda seed: {"seed": seed + 1}, [{"seed": 0}], path, n_jobs=1)


@pytest.mark.parametrize("texts", [["None", "NA"], ["nan", ""], ["007", "7"], ["a\rb", "c\r\nd"]])
def test_a_setting_of_text_comes_back_as_it_was(path, texts):
    settings = [{"kind": text} for text in texts]
    hji.sweep(lambda kind: {"note": "NA"}, settings, path, n_jobs=1)
    table = hji.stored_sweep(lambda kind: {"note": "NA"}, settings, path, settings)
    assert table.to_dict("list") == {"kind": texts, "note": ["NA", "NA"]}


@pytest.mark.parametrize(
    "value", [1.0000049e12, -123456.789, float("inf"), float("nan"), None, True]
)
def test_a_fresh_value_is_never_stale(path, value):
    hji.sweep(lambda **s: {"value": value}, SETTINGS, path, n_jobs=1)
    assert len(hji.stored_sweep(lambda **s: {"value": value}, SETTINGS, path, SETTINGS)) == 8


def test_stored_sweep_runs_only_the_rechecks(stored):
    calls = []
    table = hji.stored_sweep(recorded(calls), SETTINGS, stored, SETTINGS[2:4])
    assert calls == SETTINGS[2:4]
    assert table.to_dict("records") == [pytest.approx(s | cheap(**s)) for s in SETTINGS]


@pytest.mark.parametrize(
    "change",
    [
        {"error": 0.12},
        {"error": np.nan},
        {"error": "x"},
        {"status": "x"},
        {"status": 1},
        {"new": 1},
    ],
)
def test_a_stale_row_fails(stored, change):
    with pytest.raises(AssertionError, match="stale.*make reproduce"):
        hji.stored_sweep(lambda **s: cheap(**s) | change, SETTINGS, stored, SETTINGS[:1])


@pytest.mark.parametrize("settings", [SETTINGS[1:], [*SETTINGS, {"samples": 100, "seed": 9}]])
def test_surplus_or_missing_rows_fail(stored, settings):
    with pytest.raises(AssertionError, match="other settings"):
        hji.stored_sweep(cheap, settings, stored, [])


def test_reproducing_replaces_the_stored_rows_only_when_all_are_done(stored, monkeypatch):
    monkeypatch.setenv("HJI_REPRODUCE", str(stored.parent / "journal"))
    fresh = stored.read_bytes()
    stored.write_bytes(stale := fresh.replace(b"ok", b"old"))

    def interrupted(**setting):
        if setting == SETTINGS[5]:
            raise InterruptedError
        return cheap(**setting)

    calls = []
    with joblib.parallel_config(backend="sequential"):
        with pytest.raises(InterruptedError):
            hji.stored_sweep(interrupted, SETTINGS, stored, [])
        assert stored.read_bytes() == stale
        hji.stored_sweep(recorded(calls), SETTINGS, stored, [])
    assert calls == SETTINGS[5:] and stored.read_bytes() == fresh
