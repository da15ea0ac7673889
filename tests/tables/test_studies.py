"""Tables as studies produce them: what is refused, what is named, and what is withheld."""

import numpy as np
import pandas as pd
import pytest

import hji_core as hji
from hji_support.results import stability
from hji_support.tables.alignment import gather

pytestmark = pytest.mark.filterwarnings("ignore::hji_core.DataWarning")

GRAPH = hji.erdos_renyi(7, 0.4, seed=1)
SIGNALS = hji.sample_signals(hji.polynomial_covariance([GRAPH] * 3, [1, 0.25]), 600, seed=0)
A, B, C = (pd.DataFrame(X, columns=list("abcdefg")) for X in SIGNALS)
WHO = np.arange(600) // 6
VISITS = A.assign(subject=[f"s{i}" for i in WHO])
EARLY = np.arange(600) < 300
LONG = A.reset_index(names="sample").melt("sample", var_name="gene")


def gathered(signals, missing="keep", covariates=None):
    return gather(signals, None, None, None, missing, covariates)


@pytest.mark.parametrize(
    ("signals", "covariates", "message"),
    [
        ([VISITS, B], ["subject"], "'subject' is not a column of table 1"),
        (A.assign(age=A.a.mask(EARLY)), "age", "'age' has 300 missing"),
        (A.assign(name=list(map(str, range(600)))), ["name"], "'name' has a level for every row"),
        (VISITS.assign(height=B.a.to_numpy()[WHO]), ["subject"], "nothing of node 'height'"),
        (A[:4], ["a", "b", "c"], "degrees of freedom"),
        (A, A[["a"]], "list of column names"),
        (VISITS, None, "covariates="),
        (A.assign(a=A.a.mask(EARLY), b=A.b.where(EARLY)), None, "'a' and 'b' are never seen"),
        ([A.drop(columns="a"), B.drop(columns="b")], None, "'b' and 'a' are never seen"),
        ([A.assign(c=np.nan), B.drop(columns="c")], None, r"\['c'\] have no values in any"),
        ([A, B.rename(columns={"a": "A"})], None, "agree in case"),
        ([SIGNALS[0], SIGNALS[1][:, 1:]], None, "named columns"),
        (LONG, None, "in node 'gene'.*pivot"),
        (LONG.drop(columns="gene"), None, "pivot"),
        (LONG.sample(frac=0.9, random_state=0).round(), None, "pivot"),
    ],
)
def test_a_refusal_names_its_cause(signals, covariates, message):
    with pytest.raises(ValueError, match=message):
        gathered(signals, covariates=covariates)


def test_gaps_are_refused_with_advice_and_a_great_loss_is_said():
    gappy = A.mask(np.random.default_rng(0).random(A.shape) < 0.2)
    with pytest.raises(ValueError, match="missing='keep'"):
        gathered(gappy, "raise")
    assert f"{len(gappy.dropna())} of the 600 rows" in gathered(gappy, "drop").notes[0]
    assert not gathered(A.shift(1), "drop").notes


@pytest.mark.parametrize("name", ["subject", "ID", "Participant_no", "patientID", "channel"])
def test_a_numeric_identifier_is_named_as_a_node_and_as_a_covariate(name):
    table = A.assign(**{name: np.random.default_rng(0).permutation(WHO)})
    assert f"Node {name!r} looks like an identifier" in gathered(table).notes[0]
    assert "astype(str)" in gathered(table, covariates=[name]).notes[0]
    assert not gathered(table.astype({name: "category"}), covariates=[name]).notes
    assert not gathered(A.rename(columns={"c": name})).notes


def test_every_kind_of_covariate_takes_its_degrees_of_freedom():
    covariates = {
        "site": (WHO % 3).astype(str),  # Each subject has one, so it adds nothing.
        "batch": pd.Categorical(np.arange(600) % 4),
        "fasting": A.a > 0,
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(600) % 5, "D"),
        "dose": 1e9 + B.a,
    }
    table = VISITS.assign(**covariates).set_index("subject")
    tables = gathered(table, covariates=["subject", *covariates])
    assert tables.nodes == tuple(A) and tables.recordings[0].design.rank == 100 + 3 + 1 + 1 + 1


def test_a_total_beside_its_ratings_is_named():
    ratings = A.round().clip(-2, 2)
    result = hji.infer(ratings.assign(score=ratings.sum(axis=1)), refine=False)
    assert any("'score'" in text and "total" in text for text in result.warnings)


def test_a_half_has_all_of_a_subjects_rows_or_none():
    recording = gathered(VISITS.sample(frac=1, random_state=0), covariates="subject").recordings[0]
    half = recording.take(stability._half(recording, np.random.default_rng(0)))
    assert VISITS.subject[half.rows].value_counts().tolist() == [6] * 50


def test_the_options_work_together():
    rng = np.random.default_rng(0)
    tables = [t + rng.standard_normal((100, 7))[WHO] for t in (A, B, C)]
    tables = [t.mask(rng.random(t.shape) < 0.1).assign(subject=VISITS.subject) for t in tables]
    tables[2] = tables[2].drop(columns="a")
    long = pd.concat(tables, keys=list("xyz"), names=["arm", "row"])
    options = {"covariates": ["subject"], "missing": "keep", "resamples": 2, "n_jobs": 1}
    result = hji.infer(long, condition="arm", **options)
    assert hji.edge_scores([GRAPH] * 2, result.graphs[:2])["f_score"] > 0.9
    assert result.frequency[0][GRAPH > 0].mean() > 0.8 and not result.frequency[2, 0].any()


def test_an_absent_node_is_unknown_where_unseen_and_may_differ_elsewhere(tmp_path):
    changed = GRAPH.copy()
    other = np.flatnonzero(GRAPH[0])[0]
    changed[0, other] = changed[other, 0] = 0
    X = hji.sample_signals(hji.polynomial_covariance(changed, [1, 0.25]), 600, seed=1)
    tables = [A, pd.DataFrame(X, columns=A.columns), C.drop(columns="a")]
    hji.infer(tables, missing="keep").save(tmp_path / "fit.npz")
    result = hji.Result.load(tmp_path / "fit.npz")
    assert not result.graphs[2, 0].any() and result.probability[2, 0].max() <= 0.5
    assert "a" not in result.to_networkx()[2] and "Hidden in Graph 2" in repr(result)
    listed = result.differences()
    assert listed[["source", "target"]].to_numpy().tolist() == [["a", A.columns[other]]]
    assert listed.weight_2.isna().all()
    assert (result.edges().kind != "shared").sum() == 1


@pytest.mark.parametrize("option", [{"n_jobs": 0}, {"n_jobs": "2"}, {"seed": -1}, {"seed": "a"}])
def test_a_bad_seed_or_worker_count_fails_before_the_fit(option, monkeypatch):
    monkeypatch.setattr(hji.Estimator, "fit", None)
    with pytest.raises(ValueError, match=f"Make {next(iter(option))}"):
        hji.infer(A, resamples=2, **option)


def test_an_exact_covariance_is_worth_infinitely_many_samples(tmp_path):
    hji.infer(covariances=[A.cov()], n_samples=np.inf, refine=False).save(tmp_path / "fit.npz")
    assert hji.Result.load(tmp_path / "fit.npz").settings["effective_samples"] == (np.inf,)


def test_a_node_that_few_rows_saw_is_not_sure_of_false_edges():
    """Its pairs are noisier than the table's one sample size says."""
    false = []
    for seed in range(8):
        seen = np.random.default_rng(seed).random(600) < 0.04
        result = hji.infer(A.assign(a=A.a.where(seen)), missing="keep")
        false += list(result.probability[0, 0, GRAPH[0] == 0])
        assert hji.edge_scores([GRAPH[1:, 1:]], result.graphs[:, 1:, 1:])["f_score"] > 0.8
    assert max(false) < 0.9


@pytest.mark.parametrize(
    "covariate", [B.a, VISITS.subject, pd.Series(pd.date_range("2024", periods=600)), B.a > 0]
)
def test_drop_also_drops_the_rows_that_lack_a_covariate(covariate):
    table = A.assign(b=A.b.mask(WHO == 50), z=covariate.mask(WHO < 2))
    (found,), (expected,) = (gathered(t, "drop", "z").recordings for t in (table, table.dropna()))
    assert len(found.rows) == 582 and found.rows.equals(expected.rows) and not found.notes
    assert np.array_equal(*(r.design.residuals(r.values) for r in (found, expected)))
    assert "300 of the 600" in gathered(A.assign(z=covariate.mask(EARLY)), "drop", "z").notes[0]


LEVELS = ["never", "rarely", "often", "always"]
RATINGS = (A / A.std()).apply(np.digitize, bins=[-1, 0, 1])


def in_library(table, library):
    if library == "polars":
        pl = pytest.importorskip("polars")
        return pl.from_pandas(table).cast({"a": pl.Enum(LEVELS)})
    if library == "dask":
        return pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=3, sort=False)
    if library == "pandas":
        return table
    return getattr(pytest.importorskip("pyarrow"), library).from_pandas(table)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("library", ["pandas", "Table", "RecordBatch", "dask", "polars"])
@pytest.mark.parametrize("nodes", ["ab", "abcdefg"])
def test_ordered_categories_are_ratings_in_any_library(library, nodes):
    codes = RATINGS[list(nodes)].assign(a=RATINGS.a.mask(WHO == 3), b=A.b)
    worded = pd.Categorical.from_codes(codes.a.fillna(-1).astype(int), LEVELS, ordered=True)
    (found,) = gathered(in_library(codes.assign(a=worded), library)).recordings
    np.testing.assert_array_equal(found.values, codes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("library", ["Table", "RecordBatch", "dask"])
def test_a_table_keeps_its_index_and_its_numbered_categories(library):
    table = A.assign(group=pd.Categorical(WHO % 5)).sample(frac=0.5, random_state=0)
    tables = gathered(in_library(table, library), covariates="group")
    assert tables.nodes == tuple(A) and tables.recordings[0].rows.equals(table.index)
    assert tables.recordings[0].design.rank == 5


@pytest.mark.parametrize(
    ("table", "codes"),
    [
        (50 + 10 * A, [-999]),
        (50 + 10 * A, [-9999, 9999]),
        ((15 + 5 * A).astype("float32"), [-99.9]),
        ((100 * A).round().astype(int), [-32768]),
        (120 + 10 * A, [0]),
        (np.exp(8 + A).round(), [-1]),
        (np.exp(7 + A).round(), [999]),
        ((45 + 10 * A).round(), [99]),
        (RATINGS + 1, [98, 99]),
        (RATINGS + 1, [7, 8, 9]),
        (RATINGS + 1, [-9, 99]),
        (RATINGS + 1, [-1]),
        (RATINGS // 2, [9]),
    ],
)
def test_a_frequent_code_is_named_with_its_nodes(table, codes):
    assert not gathered(table).notes
    coded = table.copy()
    rows = np.random.default_rng(0).choice(600, 30, replace=False)
    for node in "bf":
        coded.loc[rows, node] = np.resize(codes, 30).astype(coded[node].dtype)
    (note,) = gathered(coded).notes
    assert f"['b', 'f'] of table 0 often hold {', '.join(map(str, codes))}," in note


def test_codes_are_named_even_if_each_stands_only_once():
    values = np.random.default_rng(0).normal(size=(100, 3))
    values[:3, 1] = [97, 98, 99]
    (note,) = gathered(pd.DataFrame(values)).notes
    assert "often hold 97, 98, 99," in note


def test_ordinary_values_are_seldom_taken_for_codes():
    rng, shape = np.random.default_rng(0), (300, 20)
    tables = [
        *(rng.poisson(rate, shape) for rate in (0.2, 1, 3, 8, 90)),
        *(rng.negative_binomial(0.5, chance, shape) for chance in (0.5, 0.1, 0.01)),
        *(rng.choice(levels, shape) for levels in ([-1, 1], [-1, 0, 1], [0, 1, 10, 100], 10)),
        rng.choice([1, 3, 5, 7, 9], shape),
        rng.lognormal(size=shape) * (rng.random(shape) < 0.3),
        rng.standard_t(2, shape).round(),
        rng.normal(size=shape).clip(-1, 1),
        rng.normal(7, 1, shape).round(1),
    ]
    assert [gathered(table).notes for table in tables] == [()] * len(tables)
