"""Titles and legends fit a small panel, and can be left out or replaced."""

import functools
import pickle

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import manifold_dyn as md

AXES = {"d": 300, "lam": np.geomspace(1, 300, 6), "eta": np.geomspace(1e-4, 0.1, 5), "steps": 300}


@functools.cache
def result_for(name):
    if name in ("trajectory", "phase"):
        return md.simulate("specgd", d=300, lam=10, eta=0.03, steps=1000)
    grid = md.sweep("gd", **AXES)
    if name == "crosscheck":
        return xr.concat([grid, grid], xr.Variable("engine", ["reduced", "ambient"]), data_vars="all")
    return {"heatmap": grid, "curves": grid.loss, "best": md.best(grid, "loss")}[name]


def draw(name, **options):
    return getattr(md.plot, name)(result_for(name), **options)


@pytest.mark.parametrize("name", md.plot.__all__)
def test_every_plot_leaves_out_or_replaces_its_title_and_legend(name):
    bare = draw(name, title=False, legend=False)
    assert not bare.get_suptitle() and not bare.legends
    for title, expected in ((False, ""), ("Mine", "Mine")):
        ax = Figure().subplots()
        draw(name, ax=ax, title=title, legend=False)
        assert ax.get_title() == expected and ax.get_legend() is None
    assert draw(name, title="Mine").get_suptitle() == "Mine"
    for bad in ({"title": 3}, {"legend": "no"}):
        ax = Figure().subplots()
        with pytest.raises(TypeError, match="must be True"):
            draw(name, ax=ax, **bad)
        assert not ax.has_data()


def test_a_title_stays_text_and_panels_keep_their_names():
    grid = md.sweep(["gd", "specgd"], **AXES)
    figure = md.plot.heatmap(grid, title=r"$\nosuch{$")
    assert figure._repr_png_() and [axes.get_title() for axes in figure.axes[:2]] == ["GD", "SpecGD"]
    panels = Figure().subplots(2)
    md.plot.heatmap(grid, ax=panels, title=False)
    assert [axes.get_title() for axes in panels] == ["GD", "SpecGD"]


def test_an_axis_may_be_called_title_or_legend():
    grid = md.sweep("gd", d=300, lam="title", eta="legend", axes={"title": [1, 2], "legend": [1e-3, 2e-3]}, steps=10)
    axes = md.plot.heatmap(grid, x="legend", y="title", title=False).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("legend", "title")


def check_fit(panel):
    """Check that a panel keeps room for its data, and that its title and legend are in view and cover nothing."""
    figure = panel.figure
    title, legend = panel.title.get_window_extent(), panel.get_legend().get_window_extent()
    assert panel.get_title().count("\n") <= 1 and min(panel.bbox.size) > figure.dpi
    for box in (title, legend):
        assert (box.min >= -1).all() and (box.max <= figure.bbox.max + 1).all()
        assert not any(box.overlaps(other.get_tightbbox()) for other in figure.axes if other is not panel)
    assert not legend.overlaps(panel.xaxis.label.get_window_extent())
    if panel.collections:
        assert not legend.overlaps(panel.bbox)
    assert not any(legend.count_contains(line.get_transform().transform(line.get_xydata())) for line in panel.lines)


@pytest.mark.parametrize("layout", ["constrained", "tight afterwards", "none"])
@pytest.mark.parametrize("name", ["heatmap", "trajectory"])
def test_the_defaults_fit_one_small_panel(name, layout):
    figure = Figure(figsize=(3, 2.2), layout="constrained" if layout == "constrained" else None)
    draw(name, ax=figure.subplots())
    if layout == "tight afterwards":
        figure.tight_layout()
    figure = pickle.loads(pickle.dumps(figure))
    figure.draw_without_rendering()
    check_fit(figure.axes[0])


def test_the_defaults_fit_a_grid_of_six():
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    for name, panel in zip(["heatmap", "curves", "trajectory", "phase", "best", "heatmap"], panels, strict=True):
        draw(name, ax=panel)
    figure.draw_without_rendering()
    for panel in panels:
        check_fit(panel)


def test_a_title_that_cannot_fit_says_that_it_is_cut():
    ax = Figure(figsize=(1, 2)).subplots()
    draw("heatmap", ax=ax)
    assert ax.get_title().startswith("GD, d = 300") and ax.get_title().endswith("…")


def test_a_second_plot_adds_to_a_legend_below_and_takes_no_more_room():
    ax = Figure(figsize=(3, 2.2)).subplots()
    draw("trajectory", ax=ax)
    labels, bottom = [text.get_text() for text in ax.get_legend().texts], ax.bbox.y0
    draw("trajectory", ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == labels
    assert ax.get_legend().get_window_extent().y1 < ax.bbox.y0 == pytest.approx(bottom, abs=1)


def test_the_users_sizes_and_place_win():
    with mpl.rc_context({"font.size": 11, "legend.loc": "lower left"}):
        ax = Figure(figsize=(3, 2.2)).subplots()
        draw("heatmap", ax=ax)
    assert ax.xaxis.label.get_fontsize() == 11 and ax.get_legend().get_window_extent().overlaps(ax.bbox)


@pytest.mark.parametrize("inches", [None, (3, 2.2), (8, 6)])
def test_the_dash_dotted_key_shows_a_dash_a_dot_and_a_dash(inches):
    figure = md.plot.heatmap(md.sweep("specgd", **AXES), ax=inches and Figure(figsize=inches).subplots())
    figure.set_dpi(200)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    (key,) = (figure.axes[0].get_legend() or figure.legends[0]).get_lines()
    (left, height), *_, (right, _) = key.get_transform().transform(key.get_xydata()).astype(int)
    is_dark = np.asarray(canvas.buffer_rgba())[-height - 1, left:right, 0] < 100
    starts, ends = np.flatnonzero(np.diff(is_dark, prepend=False, append=False)).reshape(-1, 2).T
    dash, dot, second_dash = ends - starts
    assert min(dash, second_dash) > 3 * dot


@pytest.mark.parametrize(
    ("records", "scale"),
    [
        (np.geomspace(1e-3, 10, 30), "log"),
        (np.r_[0, np.geomspace(1e-3, 10, 30)], "symlog"),
        (np.unique(np.geomspace(1, 1000, 20).round()), "log"),
        (np.linspace(0.01, 10, 30), "linear"),
        (np.r_[0:1000:30, 1000], "linear"),
    ],
)
def test_curves_take_a_log_axis_for_geometric_times(records, scale):
    values = xr.DataArray(records, {"time": records})
    assert md.plot.curves(values).axes[0].get_xscale() == scale
    assert md.plot.curves(values, xscale="linear").axes[0].get_xscale() == "linear"


@pytest.mark.parametrize("etas", [np.geomspace(1e-4, 0.1, 8)[3:5], [1.1e-3, 9e-3]])
@mpl.rc_context({"font.size": 9})  # as in savefig; the number of ticks depends on it
def test_tick_labels_keep_apart(etas):
    figure = md.plot.curves(md.sweep(["gd", "specgd"], d=300, lam=10, eta=etas, steps=1000))
    figure.draw_without_rendering()
    for axes in figure.axes:
        low, high = axes.get_xlim()
        labels = [x for x in axes.get_xticklabels(which="both") if x.get_text() and low <= x.get_position()[0] <= high]
        edges = np.sort([label.get_window_extent().intervalx for label in labels], axis=0)
        assert len(labels) > 1 and (edges[1:, 0] - edges[:-1, 1] > 5).all()
