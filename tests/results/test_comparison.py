"""`compare`, against Fisher's closed form and against its promised level."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import hji_core as hji
from hji_support.results.comparison import holm


def chain(rng, rows, strength=0.45, nodes=5):
    """Draw rows whose neighbours have a partial correlation of 0.3, but for the first two."""
    partial = 0.3 * np.eye(nodes, k=1)
    partial[0, 1] = strength
    C = np.linalg.inv(np.eye(nodes) - partial - partial.T)
    return pd.DataFrame(hji.sample_signals(C, rows, seed=rng)).add_prefix("n")


def people(rng, strengths, first=0):
    tables = [chain(rng, 100, r).assign(who=first + i) for i, r in enumerate(strengths)]
    return pd.concat(tables, ignore_index=True)


@pytest.fixture
def two():
    rng = np.random.default_rng(0)
    return {"a": chain(rng, 800), "b": chain(rng, 400, 0.15)}


def by_pair(comparison):
    return comparison.pairs.set_index(["source", "target"]).sort_index()


def test_strengths_are_the_correlations_of_residuals_and_the_change_comes_first(two):
    comparison = hji.compare(two)
    first = comparison.pairs.iloc[0]
    for name, table in two.items():
        others = table.assign(one=1).to_numpy()[:, 2:]
        pair = table.to_numpy()[:, :2]
        left = pair - others @ np.linalg.lstsq(others, pair)[0]
        assert first[f"strength_{name}"] == pytest.approx(np.corrcoef(left.T)[0, 1])
    assert (first.source, first.target) == ("n0", "n1") and first.low < -0.3 < first.high
    assert comparison.p_value == first.p_adjusted < 0.001
    found = (comparison.pairs.p_adjusted < 0.05).sum()
    assert f"{found} of 10 pairs differ" in " ".join(repr(comparison).split())


def test_intervals_and_p_values_agree_with_fishers_closed_form():
    rng = np.random.default_rng(1)
    widths, scores = [], []
    for _ in range(20):
        pairs = hji.compare([chain(rng, 600), chain(rng, 300, 0.15)]).pairs
        r = pairs[["strength_0", "strength_1"]].to_numpy()
        variances = 1 / (np.array([600, 300]) - 5 - 1)
        widths.append((pairs.high - pairs.low) / (2 * 1.96 * np.sqrt((1 - r**2) ** 2 @ variances)))
        fisher = abs(np.diff(np.arctanh(r[0]))[0]) / np.sqrt(variances.sum())
        scores.append(stats.t.isf(pairs.p_adjusted[0] / 20, 88) / fisher)  # Welch's freedom.
    assert np.mean(widths) == pytest.approx(1, abs=0.04)
    assert np.mean(scores) == pytest.approx(1, abs=0.06)


def test_holm_by_hand():
    assert holm(np.array([0.04, 0.01, 0.6, 0.03])) == pytest.approx([0.09, 0.04, 0.6, 0.09])


def heavy(rng):
    return [chain(rng, 100) / np.sqrt(rng.chisquare(3, (100, 1))), 1000 * chain(rng, 300)]


def slow(rng):
    return [signal.lfilter([1], [1, -0.8], chain(rng, rows), axis=0) for rows in [400, 800]]


def nested(rng):
    return [people(rng, rng.uniform(0, 0.6, 5)), people(rng, rng.uniform(0, 0.6, 8), first=5)]


def repeated(rng):
    strengths = rng.uniform(0, 0.6, 5)
    return [people(rng, strengths), people(rng, strengths)]


@pytest.mark.filterwarnings("ignore::hji_core.DataWarning")
@pytest.mark.parametrize("draw", [heavy, slow, nested, repeated])
def test_the_level_and_the_coverage_hold(draw):
    rng = np.random.default_rng(2)
    subjects = "who" if draw in (nested, repeated) else None
    found = [hji.compare(draw(rng), subjects=subjects) for _ in range(400)]
    most = stats.binom.ppf(0.99, 400, 0.05)  # A true level of 10% exceeds it 93 times in 100.
    assert sum(each.p_value < 0.05 for each in found) <= most
    pairs = pd.concat([each.pairs for each in found])
    assert np.mean((pairs.low < 0) & (pairs.high > 0)) == pytest.approx(0.95, abs=0.025)


def test_a_fall_from_045_to_015_is_found_nine_times_in_ten():
    rng = np.random.default_rng(3)
    draws = ([chain(rng, 500, r, nodes=12) for r in (0.45, 0.15)] for _ in range(50))
    assert sum(hji.compare(tables).p_value < 0.05 for tables in draws) >= 45


def test_the_same_people_in_both_conditions_narrow_the_intervals():
    rng = np.random.default_rng(4)
    before = chain(rng, 200)
    after = 0.95 * before + 0.3 * chain(rng, 200)
    paired = hji.compare([t.assign(who=range(200)) for t in (before, after)], subjects="who")
    plain = hji.compare([before, after])
    narrow, wide = (by_pair(each).eval("high - low") for each in (paired, plain))
    assert (narrow < 0.7 * wide).all()


def test_units_column_order_and_a_long_table_change_nothing(two):
    other = {"a": two["a"], "b": (two["b"] * [1e-6, 1, 5, 1e9, 2] + 3).iloc[:, ::-1]}
    long = pd.concat([table.assign(state=name) for name, table in two.items()])
    for comparison in [hji.compare(other), hji.compare(long, condition="state")]:
        pd.testing.assert_frame_equal(comparison.pairs, hji.compare(two).pairs)


def test_a_covariate_and_a_subjects_means_are_taken_out():
    rng = np.random.default_rng(5)
    tables = [people(rng, [0.3] * 8), people(rng, [0.3] * 8, first=8)]
    tables = [table.assign(age=rng.normal(size=800)) for table in tables]
    shifted = tables[1].eval("n0 = n0 + age + who % 2\nn3 = n3 + age + who % 2")
    options = {"subjects": "who", "covariates": ["age", "who"]}
    expected = hji.compare(tables, **options).pairs
    pd.testing.assert_frame_equal(hji.compare([tables[0], shifted], **options).pairs, expected)


def test_gaps_widen_the_intervals_and_an_outlier_is_named(two):
    holed = two["b"].mask(np.random.default_rng(6).random((400, 5)) < 0.3)
    holed.loc[7, "n2"] = 500
    with pytest.warns(hji.DataWarning, match="500 in node 'n2', row 7"):
        found = hji.compare({"a": two["a"], "b": holed}, missing="keep")
    assert found.warnings and tuple(found.pairs.iloc[0, :2]) == ("n0", "n1")
    assert (
        found.pairs.eval("high - low").mean()
        > 1.2 * hji.compare(two).pairs.eval("high - low").mean()
    )


def test_a_skewed_scale_in_one_table_is_no_difference():
    rng = np.random.default_rng(7)
    assert hji.compare([chain(rng, 3000), np.exp(chain(rng, 3000))]).p_value > 0.05


def test_three_conditions_have_no_single_difference_and_names_stay_text(two):
    tables = two | {"$\\c$": chain(np.random.default_rng(8), 500)}
    found = hji.compare({k: t.rename(columns={"n0": "$\\x$"}) for k, t in tables.items()})
    strengths = [f"strength_{name}" for name in tables]
    assert list(found.pairs) == ["source", "target", *strengths, "p_adjusted"]
    figure = found.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_yticklabels()[0].get_text() == "* $\\x$ – n1"
    plt.close(figure)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda b: b[:12], {}, "5 nodes need 15: add rows"),
        (lambda b: b.assign(n4=b.n0 - b.n1), {}, "node 'n[014]' follows from the others"),
        (lambda b: b.sub(b.mean(axis=1), axis=0), {}, "constant sum"),
        (lambda b: b.assign(n4=1.0 * (b.index == 7)), {}, "table 1, node 'n4' is constant"),
        (lambda b: b, {"control": "sham"}, r"control='sham': use one of \(None, 0, 1\)"),
        (lambda b: b, {"subjects": "who"}, "a column 'who'"),
        (lambda b: b, {"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_explained(two, change, options, message):
    with pytest.raises(ValueError, match=message):
        hji.compare([two["a"], change(two["b"])], **options)


def test_one_table_and_three_subjects_are_too_few(two):
    with pytest.raises(ValueError, match="two tables or more"):
        hji.compare(two["a"])
    with pytest.raises(ValueError, match="has 3 subjects"):
        hji.compare([t.assign(who=t.index % 3) for t in two.values()], subjects="who")


def test_each_condition_is_set_against_the_control(two):
    tables = {"b": two["b"], "a": two["a"], "c": chain(np.random.default_rng(9), 600, 0.3)}
    found = by_pair(hji.compare(tables, control="a"))
    assert "difference_a" not in found
    for name in "bc":
        alone = by_pair(hji.compare({"a": tables["a"], name: tables[name]}))
        for column in ["difference", "low", "high"]:
            assert np.allclose(found[f"{column}_{name}"], alone[column])
    turned = by_pair(hji.compare(two, control="b"))
    assert np.allclose(turned.low, -by_pair(hji.compare(two)).high)


def test_a_node_that_one_table_lacks_is_left_out_of_all(two):
    with pytest.warns(hji.DataWarning, match=r"lack nodes \['n4'\]"):
        found = hji.compare([two["a"], two["b"].drop(columns="n4")], missing="keep")
    expected = hji.compare([table.drop(columns="n4") for table in two.values()])
    pd.testing.assert_frame_equal(found.pairs, expected.pairs)


def test_conditions_that_are_spelled_alike_keep_a_column_each(two):
    found = hji.compare({1: two["a"], "1": two["b"]})
    assert list(found.pairs.filter(like="strength")) == ["strength_1", "strength_'1'"]
    plt.close(found.plot())


@pytest.mark.parametrize("shape", [np.negative, np.exp, np.sign])
@pytest.mark.parametrize("subjects", [None, "who"])
def test_the_order_of_independent_rows_changes_nothing(two, shape, subjects):
    tables = [shape(table).assign(who=table.index // 4) for table in two.values()]
    tables = tables if subjects else [table.drop(columns="who") for table in tables]
    shuffled = [table.sample(frac=1, random_state=0) for table in tables]
    first, second = (
        hji.compare(t, independent=True, subjects=subjects) for t in (tables, shuffled)
    )
    pd.testing.assert_frame_equal(by_pair(first), by_pair(second))


@pytest.mark.parametrize(
    "reading",
    [
        lambda X, batch: (X + 5 * batch).assign(n4=1.0 * (X.n4 > 0)),
        lambda X, batch: np.exp(0.7 * X) + 5 * batch,
        lambda X, batch: np.exp(0.7 * X + 2 * batch),
    ],
    ids=["beside an item", "added to a skew", "multiplying"],
)
def test_batch_effects_leave_the_strengths_as_they_were(reading):
    rng = np.random.default_rng(10)
    tables = [chain(rng, 2000) for _ in range(2)]
    level = np.arange(2000) % 4
    shifted = [
        reading(X, rng.normal(size=(4, 5))[level]).assign(run=level.astype(str)) for X in tables
    ]
    found = by_pair(hji.compare(shifted, covariates="run"))
    plain = by_pair(hji.compare([reading(X, 0) for X in tables]))
    assert np.allclose(found.difference, plain.difference, atol=0.02)  # The standard error is 0.03.


@pytest.mark.filterwarnings("ignore::hji_core.DataWarning")
@pytest.mark.parametrize(
    ("cuts", "rows", "warning"),
    [
        (([0], [0]), 500, None),
        (([-1, 0, 1], [-1, 0, 1]), 200, None),
        (([1.8], [1.8]), 200, "so rarely"),
        (([-1, 0, 1], [1, 2, 3]), 2000, "floor or ceiling"),
    ],
)
def test_it_says_when_coarse_answers_spoil_the_level(cuts, rows, warning):
    rng = np.random.default_rng(11)
    tables = [
        np.digitize(chain(rng, count), cut) for count, cut in zip((rows, 2000), cuts, strict=True)
    ]
    told = hji.compare(tables, independent=True).warnings
    assert any(warning in text for text in told) if warning else not told
