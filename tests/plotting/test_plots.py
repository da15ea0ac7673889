"""The figures, read back from what Matplotlib was given: plots, layouts, fonts and results."""

import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from example_results import SETTINGS, bare, empty, example
from matplotlib import font_manager

import hji_core as hji
from hji_support.plotting import layouts
from hji_support.results import figures

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # Such as a missing letter.

RING = nx.to_numpy_array(nx.cycle_graph(6))
MAP = {"e": (40, 2), "d": (30, 9), "c": (20, 3), "b": (10, 8), "a": (0, 0), "spare": (99, 99)}
STATIONS = pd.DataFrame(MAP, index=["x", "y"]).T


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def render(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def places(ax):
    return {text.get_text(): tuple(text.xy) for text in ax.texts if hasattr(text, "xy")}


def drawn(ax):
    """Return the pairs of names that each kind of line joins."""
    name_at = {place: name for name, place in places(ax).items()}
    return {
        lines.get_label(): {
            "".join(sorted(name_at[tuple(end)] for end in path[[0, -1]]))
            for path in lines.get_segments()
        }
        for lines in ax.collections
    }


def marks(ax, marker):
    return [xy for line in ax.lines if line.get_marker() == marker for xy in line.get_xydata()]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


# ---- plot_graphs


def test_a_matrix_stored_by_columns_gets_the_same_layout():
    by_rows, by_columns = (hji.plot_graphs(RING.copy(order)).axes[0] for order in "CF")
    assert np.array_equal(marks(by_rows, "o"), marks(by_columns, "o"))


def test_false_and_missed_edges_are_told_apart():
    estimate = 5 * RING
    estimate[0, 1] = estimate[1, 0] = 0
    estimate[0, [2, 3]] = estimate[[2, 3], 0] = 5
    figure = hji.plot_graphs(RING, estimate, names=range(6))
    found = {"edge": {"12", "23", "34", "45", "05"}, "false": {"02", "03"}, "missed": {"01"}}
    assert drawn(figure.axes[1]) == found and legend(figure) == list(found)


def test_a_false_edge_along_a_chain_stands_clear_of_the_true_ones():
    chain = nx.to_numpy_array(nx.path_graph(3))
    ax = hji.plot_graphs(chain, 1 - np.eye(3), positions=[(0, 0), (1, 0), (2, 0)]).axes[1]
    heights = {lines.get_label(): np.ptp(lines.get_segments()[0][:, 1]) for lines in ax.collections}
    assert heights["edge"] == 0 and heights["false"] > 0.2


def test_graphs_are_numbered_alike_in_figures_and_text():
    result = bare([RING, RING])
    for figure in (result.plot(), hji.plot_graphs(result.graphs)):
        assert [ax.get_title() for ax in figure.axes] == ["Graph 0", "Graph 1"]
    assert "Graph 0: 6 edges" in repr(result) and set(result.edges().condition) == {0, 1}


def test_a_hidden_node_with_no_position_goes_between_its_neighbours():
    ax = hji.plot_graphs(RING, hidden=[5], names=list("abcdef"), positions=MAP).axes[0]
    assert places(ax)["f"] == pytest.approx((20, 1), abs=3) and places(ax)["d"] == MAP["d"]
    xy = np.random.default_rng(0).random((6, 2))
    assert np.array_equal(marks(hji.plot_graphs(RING, positions=xy).axes[0], "o"), xy)


def test_nodes_with_one_name_keep_their_own_rows_of_positions():
    xy = np.random.default_rng(0).random((6, 2))
    ax = hji.plot_graphs(RING, names=list("aabbcc"), positions=xy).axes[0]
    assert np.array_equal(marks(ax, "o"), xy)


# ---- plot_matrices


@pytest.mark.parametrize("rescale, limit", [(False, 3), (True, 1)])
def test_a_gap_in_a_matrix_is_blank_and_leaves_the_colour_scale_alone(rescale, limit):
    matrices = {"unknown": np.full((2, 2), np.nan), "gappy": [[1, np.nan], [2, -3]]}
    (image,) = render(hji.plot_matrices(matrices, rescale=rescale)).axes[1].images
    assert image.get_clim() == (-limit, limit) and image.get_array().count() == 3


# ---- Result.plot


def test_the_figure_shows_the_listed_edges_their_signs_and_the_hidden_node():
    figure = render(example().plot())
    wet, dry = figure.axes
    always = {"edge": {"ab", "bc"}, "hidden edge": {"H0a", "H0e"}}
    assert drawn(wet) == always | {"not in all graphs": {"cd"}}
    assert drawn(dry) == always | {"not in all graphs": {"de"}}
    at = places(dry)
    assert at == places(wet) and np.allclose(marks(dry, "s"), [at["H0"]])
    middles = [np.add(at[one], at[other]) / 2 for one, other in ("bc", "de")]
    assert np.allclose(marks(dry, "_"), middles)
    assert {"negative", "hidden node"} < set(legend(figure))


@pytest.mark.parametrize(
    "positions",
    [
        MAP,
        pd.Series(MAP),
        STATIONS,
        STATIONS.set_axis(["east", "north"], axis=1),
        STATIONS.assign(height=1)[["height", "y", "x"]],
        STATIONS.set_axis(["Lon", "Lat"], axis=1)[["Lat", "Lon"]].reset_index(),
    ],
)
def test_positions_are_matched_by_name(positions):
    ax = example().plot(positions=positions).axes[0]
    at = places(ax)
    assert at.pop("H0") == pytest.approx((20, 1), abs=3)
    assert at == {name: MAP[name] for name in "abcde"} and ax.get_aspect() == 1


def test_names_of_close_stations_do_not_cover_each_other():
    towns = {"Vannes": (0, 0), "Theix": (2, 0), "Auray": (-2, 0), "Dinard": (50, 60)}
    figure = hji.plot_graphs(1 - np.eye(4), names=list(towns), positions=towns)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1, 1, 1, 1]  # Each with itself.


def test_names_stand_beside_a_chain_and_not_on_it():
    upright = {name: (0, height) for height, name in enumerate("abcdef")}
    figure = hji.plot_graphs(RING, names=list(upright), positions=upright)
    figure.draw_without_rendering()
    ax = figure.axes[0]
    chain, _ = ax.transData.transform((0, 0))
    assert not any(text.get_window_extent().containsx(chain) for text in ax.texts[1:-1])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"positions": STATIONS.drop("c")}, r"has nothing for \['c'\]"),
        ({"positions": MAP | {"c": (1, np.nan)}}, "'c' two finite numbers"),
        ({"positions": MAP | {"c": "here"}}, "'c' two finite numbers"),
        ({"positions": pd.concat([STATIONS, STATIONS[:1]])}, r"several entries for \['e'\]"),
        ({"positions": STATIONS.add_prefix("p").assign(z=0)}, "call them x and y"),
        ({"positions": np.zeros((4, 2))}, r"shape \(5, 2\)"),
        ({"positions": MAP, "kind": "matrix"}, "no positions"),
        ({"kind": "heatmap"}, "use one of"),
    ],
)
def test_bad_options_name_the_remedy_and_open_no_figure(options, message):
    with pytest.raises(ValueError, match=message):
        example().plot(**options)
    assert not plt.get_fignums()


def test_hidden_nodes_with_one_neighbour_cover_neither_it_nor_each_other():
    links = np.zeros((2, 3, 5))
    links[:, :2, 2] = 1  # The third has no edge at all.
    xy = np.array(list(places(example(hidden_edges=links).plot(positions=MAP).axes[0]).values()))
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    assert distances[np.triu_indices(8, 1)].min() > 2 and distances[2, 5:7].max() < 6


def test_a_large_graph_becomes_a_matrix_with_its_chain_along_the_diagonal():
    shuffled = np.random.default_rng(0).permutation(50)
    chain = nx.to_numpy_array(nx.path_graph(50))[np.ix_(shuffled, shuffled)]
    result = bare([chain], nodes=tuple(shuffled))
    ax = render(result.plot()).axes[0]
    names = [int(label.get_text()) for label in ax.get_yticklabels()]
    assert names in (list(range(50)), list(range(50))[::-1])
    assert np.array_equal(ax.images[0].get_array(), nx.to_numpy_array(nx.path_graph(50)))
    assert not result.plot(kind="graph").axes[0].images
    assert not result.plot(positions={i: (i, i % 2) for i in range(50)}).axes[0].images


def test_a_matrix_shows_signs_and_hidden_nodes():
    ax = example().plot(kind="matrix").axes[1]
    names = [label.get_text() for label in ax.get_xticklabels()]
    cells = pd.DataFrame(np.asarray(ax.images[0].get_array()), names, names)
    assert (cells.b.c, cells.a.b, cells.H0.e, cells.H0.b) == (-0.7, 1, 0.9, 0)
    assert {names[int(x)] + names[int(y)] for x, y in marks(ax, "_")} == {"bc", "cb", "de", "ed"}


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_a_matrix_keeps_communities_together(seed):
    groups = np.random.default_rng(seed).permutation(60)
    blocks = nx.to_numpy_array(nx.planted_partition_graph(3, 20, 0.6, 0.02, seed=seed))
    order = layouts.matrix_order(blocks[np.ix_(groups, groups)])
    assert np.count_nonzero(np.diff(groups[order] // 20)) == 2


def test_fifty_graphs_each_get_a_panel_on_a_page_of_sane_shape():
    figure = bare([1 - np.eye(2)] * 50).plot()
    width, height = figure.get_size_inches()
    assert len(figure.axes) == 50 and 0.5 < width / height < 2


@pytest.mark.parametrize("weight, marked", [(-1e-9, False), (-1, True)])
def test_a_missed_edge_is_not_marked_negative(weight, marked):
    estimate = 1.0 * RING
    estimate[0, 1] = estimate[1, 0] = weight
    assert ("negative" in legend(hji.plot_graphs(RING, estimate))) == marked


@pytest.mark.parametrize("method", ["plot", "plot_differences"])
@pytest.mark.parametrize("options", [{}, {"kind": "matrix"}, {"positions": MAP}], ids=str)
def test_an_empty_graph_is_drawn_and_says_so(method, options):
    figure = render(getattr(empty(), method)(**options))
    assert "no edges" in [text.get_text() for text in figure.axes[0].texts]


# ---- Differences and fit


def test_differences_are_marked_present_or_absent_on_the_layout_of_plot():
    wet, dry = render(example().plot_differences()).axes
    here, not_here = "differs: present here", "differs: absent here"
    assert drawn(wet) == {"other edge": {"ab", "bc"}, here: {"cd"}, not_here: {"de"}}
    assert drawn(dry) == {"other edge": {"ab", "bc"}, here: {"de"}, not_here: {"cd"}}
    assert places(wet).items() < places(example().plot().axes[0]).items()
    assert "No pair differs" in example().plot_differences(0.99).get_suptitle()


def test_the_fit_shows_each_pair_against_its_own_graphs_band():
    wet, dry = render(example().plot_fit()).axes
    assert np.allclose(marks(wet, "o"), [(0.3, 0.3), (-0.24, -0.24), (0.18, 0.18)])
    assert np.isclose(marks(wet, "x"), (0, 0.08)).all(axis=1).sum() == 1
    # A miss of 0.08 is within the noise of 400 samples, and beyond that of 1,200.
    assert [ax.texts[0].get_text()[:4] for ax in (wet, dry)] == ["100%", "90% "]
    exact = SETTINGS | {"effective_samples": (np.inf, 2.0)}
    assert not render(empty(settings=exact).plot_fit()).axes[0].texts


@pytest.mark.parametrize("correlation, samples", [(0, 20), (0.9, 50), (-0.5, 1000)])
def test_the_band_holds_95_in_100_sample_correlations(correlation, samples):
    covariance = [[1, correlation], [correlation, 1]]
    X = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (2000, samples))
    r = np.array([np.corrcoef(rows.T)[0, 1] for rows in X])
    low, high = figures.sampling_band(np.array(correlation), samples)
    assert np.mean((low < r) & (r < high)) == pytest.approx(0.95, abs=0.015)


# ---- Names


@pytest.mark.parametrize("options", [{}, {"kind": "matrix"}], ids=str)
def test_a_name_is_never_read_as_mathematics(options):
    bad = r"$\nosuch$"
    figure = render(example(nodes=(bad, *"bcde"), conditions=(bad, 1)).plot(**options))
    assert figure.axes[0].get_title() == bad


def test_other_scripts_get_a_font_and_matplotlib_keeps_its_settings():
    # Matplotlib's own STIX fonts have this letter, and its default font does not.
    listed = any("CJK" in font.name for font in font_manager.fontManager.ttflist)
    name = "東京 1" if listed else "\N{SCRIPT SMALL G}"
    plt.figure()  # This settles the back end, which is a setting too.
    before = mpl.rcParams.copy(), list(font_manager.fontManager.ttflist)
    result = example(nodes=(name, *"bcde"), conditions=(name, "dry"))
    for figure in (result.plot(), result.plot(kind="matrix"), result.plot_fit()):
        render(figure)
    assert (mpl.rcParams, font_manager.fontManager.ttflist) == before
    plain = plt.figure()
    plain.text(0, 0, name)
    with pytest.warns(UserWarning, match="missing from font"):
        render(plain)


def without(absent):
    """Return the example with a third condition, a copy of "wet" that lacks these nodes."""
    whole = example()
    names = ["graphs", "signs", "probability", "hidden_edges"]
    fields = {name: getattr(whole, name)[[0, 1, 0]] for name in names}
    fields["hidden_edges"][2, :, absent] = 0
    settings = SETTINGS | {"absent": ((), (), absent), "effective_samples": (400.0,) * 3}
    return example(
        **fields,
        settings=settings,
        conditions=("wet", "dry", "short"),
        _correlations=whole._correlations[:, [0, 1, 0]],
    )


@pytest.mark.parametrize("absent", [(0,), (3,), (0, 1, 2, 3, 4)])
def test_every_table_and_figure_knows_which_nodes_were_seen(absent):
    result = without(absent)
    seen = [node for i, node in enumerate("abcde") if i not in absent]
    edges = result.edges()
    assert list(result.to_networkx()["short"]) == (seen or list("abcde"))  # White noise has nodes.
    assert edges[edges.condition == "short"][["source", "target"]].isin(seen).all(axis=None)
    for ax, condition in zip(render(result.plot()).axes, result.conditions, strict=True):
        counts = {lines.get_label(): len(lines.get_paths()) for lines in ax.collections}
        shared = edges[edges.condition == condition].kind == "shared"
        assert counts.get("edge", 0) == shared.sum()
        assert counts.get("not in all graphs", 0) == (~shared).sum()

    last = render(result.plot_differences()).axes[2]
    said_absent = "differs: absent here" in [lines.get_label() for lines in last.collections]
    assert said_absent == (result.differences().weight_short == 0).any() == (3 not in absent)
    dots = render(result.plot_fit()).axes[2].lines[1:]
    assert sum(len(line.get_xdata()) for line in dots) == len(seen) * (len(seen) - 1) / 2
    assert len(render(result.plot(kind="matrix")).axes[2].patches) == 2 * len(absent)
    assert ("short: edges unknown" in repr(result)) == (not seen)


def test_plot_graphs_takes_a_mask_and_draws_negative_edges():
    figure = hji.plot_graphs(-RING, -RING[1:, 1:], hidden=np.arange(6) == 0)
    counts = [{c.get_label(): len(c.get_paths()) for c in ax.collections} for ax in figure.axes]
    assert counts == [{"edge": 4, "hidden edge": 2}, {"edge": 4}]


@pytest.mark.parametrize("method", ["plot", "plot_differences"])
@pytest.mark.parametrize("options", [{}, {"kind": "matrix"}, {"positions": MAP}], ids=str)
@pytest.mark.parametrize("height", [2.2, 6])
def test_a_column_of_a_paper_holds_every_word_at_a_legible_size(method, options, height):
    figure = plt.figure(figsize=(3.5, height))
    assert getattr(example(), method)(figure=figure, **options) is figure
    figure.draw_without_rendering()
    assert tuple(figure.get_size_inches()) == (3.5, height) and len(plt.get_fignums()) == 1
    left, bottom, right, top = figure.get_tightbbox().extents
    assert min(left, bottom) >= 0 and right <= 3.5 and top <= height
    assert (
        min(text.get_fontsize() for text in figure.findobj(mpl.text.Text) if text.get_text()) >= 6
    )
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    wet, dry = (ax.get_position() for ax in figure.axes[:2])
    assert (wet.y0 > dry.y1) == (height == 6)


def test_a_subfigure_will_do_but_not_a_figure_in_use():
    left, right = plt.figure(figsize=(7, 3)).subfigures(1, 2)
    example().plot(figure=left)
    assert len(left.axes) == 2 and not right.axes
    with pytest.raises(ValueError, match="empty Figure"):
        example().plot(figure=left)
