"""The plots, checked through their artists: values, scales, labels and legends."""

import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from artists import legend, mesh
from matplotlib import style
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import manifold_dyn as md

AXES = {"lam": np.geomspace(1, 300, 6), "eta": np.geomspace(1e-4, 0.1, 5), "steps": 300}
RUN = {"d": 300, "lam": 10, "eta": 1e-3, "steps": 1000}


def test_heatmap_shows_the_values_on_log_axes_with_the_theory():
    grid = md.sweep(["gd", "specgd"], d=300, **AXES)
    figure = md.plot.heatmap(grid.isel(lam=[3, 0, 1, 2, 5, 4]))
    gd, specgd, _colour_bar = figure.axes
    assert (gd.get_xscale(), gd.get_yscale(), gd.get_title(), specgd.get_title()) == ("log", "log", "GD", "SpecGD")
    np.testing.assert_array_equal(mesh(gd).get_array().filled(np.nan), grid.alignment.sel(algorithm="gd").T)
    edges = mesh(gd).get_coordinates()[0, :, 0]
    np.testing.assert_allclose(np.sqrt(edges[1:] * edges[:-1]), AXES["lam"])
    assert mesh(gd).norm is mesh(specgd).norm
    assert gd.patches[0].get_hatch() and not specgd.patches and "diverged" in legend(figure)
    lam, eta = gd.lines[0].get_data()
    np.testing.assert_allclose(eta, 1 / (16 * (1 + lam)))
    lam, eta = specgd.lines[0].get_data()
    np.testing.assert_allclose(eta, 0.4 / np.sqrt(300 + lam))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_third_axis_becomes_panels_and_a_fourth_of_seeds_a_median():
    grid = md.sweep(["gd", "specgd"], d=[10, 1e9], seed=[0, 1], stages=True, **AXES | {"lam": [0, 1, 10, 100]})
    figure = md.plot.heatmap(grid, "t2")
    assert [axes.get_title() for axes in figure.axes[:4:3]] == ["GD, d = 10", "SpecGD, d = 1e+09"]
    assert figure.axes[0].get_xscale() == "symlog" and "not reached" in legend(figure)
    assert figure.axes[-1].get_ylabel() == "t2, median over seeds"
    assert len(md.plot.heatmap(grid.sel(algorithm="gd", lam=10), "loss", x="eta", y="d").axes) == 3


def test_trajectory_shades_the_stages_and_lies_over_its_flow():
    run, flow = md.simulate("specgd", **RUN), md.simulate("specgf", d=300, lam=10, times=np.linspace(0, 2, 9))
    spans = md.plot.trajectory(run).axes[0].patches
    assert [(span.get_x(), span.get_x() + span.get_width()) for span in spans] == [(0, 50), (50, 218)]
    both = md.plot.trajectory(run, over=flow)
    line = next(line for line in both.axes[0].lines if line.get_label() == "signal a")
    np.testing.assert_allclose(line.get_xdata(), 1e-3 * run.step)
    assert "SpecGF" in legend(both)
    marks = [line.get_xdata()[0] for line in md.plot.trajectory(flow).axes[0].lines if line.get_linewidth() < 0.5]
    np.testing.assert_array_equal(marks, flow.event_time)


def test_seeds_become_bands():
    runs = md.sweep("gd", **RUN | {"d": 1e3}, m=4, init="gaussian", seed=range(3), every=100)
    for axes in (md.plot.trajectory(runs).axes[1], md.plot.curves(runs, "alignment").axes[0]):
        (band,) = (artist for artist in axes.collections if isinstance(artist, PolyCollection))
        heights = band.get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == (runs.alignment.min(), runs.alignment.max())
        np.testing.assert_allclose(axes.lines[0].get_ydata(), runs.alignment.median("seed"))


def test_crosscheck_marks_the_departure():
    check = md.crosscheck("specgd", d=12, lam=3, eta=7e-3, steps=250)
    assert {f"departure at {check.departure.item():g}", "free-running error"} <= legend(md.plot.crosscheck(check))


@pytest.mark.parametrize("change", [{"eta": 1e3}, {"steps": 0}])
def test_degenerate_runs_draw(change):
    figure = md.plot.trajectory(md.simulate("gd", **RUN | change))
    assert figure._repr_png_() and ("diverged" in legend(figure)) == ("eta" in change)


def test_a_diverging_run_hides_no_other_and_an_early_step_is_not_called_final():
    runs = md.sweep(["gd", "specgd"], d=300, **AXES, every=1)
    one = runs.isel(lam=-1, eta=3)
    assert one.diverged[0, -1] and md.plot.curves(one, "loss").axes[0].get_ylim()[0] < one.loss[1].min()
    early = md.plot.heatmap(runs.sel(step=100))
    assert "step = 100" in early.get_suptitle() and early.axes[-1].get_ylabel() == "alignment"


def test_labels_stay_text():
    grid = md.sweep(["gd", "specgd"], d=300, **AXES).assign_coords(algorithm=[r"$\nosuch{$", "b"])
    assert md.plot.heatmap(grid)._repr_png_()


def test_what_cannot_be_drawn_says_why():
    line = md.sweep("gd", **RUN | {"eta": AXES["eta"]})
    for draw, message in [
        (lambda: md.plot.heatmap(line), "needs two numeric axes"),
        (lambda: md.plot.heatmap(line, "t2"), "stages=True"),
        (lambda: md.plot.trajectory(line), "over step or time"),
        (lambda: md.plot.crosscheck(line), "no variable 'error'"),
        (lambda: md.plot.heatmap(md.sweep("gd", d=range(3, 50), **AXES)), "47 panels"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()


def both():
    return md.sweep(["gd", "specgd"], d=300, **AXES, targets={"up": "a > 0.1"})


def test_a_signed_variable_keeps_its_sign_and_loses_its_name():
    grid = both()
    for name in ("alignment", "loss", "up"):
        gap = grid[name].sel(algorithm="specgd") - grid[name].sel(algorithm="gd") + 10 * (name == "up")
        assert gap.min() < 0 < gap.max()
        for figure in (md.plot.heatmap(gap), md.plot.heatmap(grid.assign({name: gap}), name)):
            panel, bar = figure.axes
            np.testing.assert_array_equal(mesh(panel).get_array().filled(np.nan), gap.T)
            assert mesh(panel).norm(0) == 0.5 and bar.get_ylabel() == f"derived from {name}"
            assert legend(figure) == {"no value"} and not panel.get_title()
        panel = md.plot.curves(gap).axes[0]
        assert panel.get_yscale() == "linear" and panel.get_ylim()[0] < gap.min()
    assert mesh(md.plot.heatmap(-grid.loss).axes[0]).norm.vmax == -grid.loss.min()
    assert md.plot.heatmap(grid.up[0] / grid.up[1]).axes[1].get_ylabel() == "derived from up"
    assert md.plot.heatmap(gap.assign_attrs(long_name="steps saved")).axes[1].get_ylabel() == "steps saved"
    assert "off the colour scale" in legend(md.plot.heatmap(gap, norm="log"))


def test_only_the_runs_on_a_curve_put_crosses_on_it():
    grid = both()
    assert "diverged" in legend(md.plot.curves(grid.isel(eta=-2)))
    best = grid.assign(best=grid.alignment.fillna(0).idxmax("eta"))
    for figure in (md.plot.curves(best, "best"), md.plot.curves(grid.max("eta", keep_attrs=True))):
        assert legend(figure) == {"GD", "SpecGD"}


def test_a_blank_cell_is_called_only_what_is_known_of_it():
    grid = both().sel(algorithm="gd")

    def blanks(result, name):
        return legend(md.plot.heatmap(result, name)) & {"diverged", "not reached", "no value", "masked or not computed"}

    assert blanks(grid, "up") == blanks(grid.drop_vars("status"), "up") == {"diverged", "not reached"}
    assert blanks(grid[["up"]], "up") == {"no value"}
    assert blanks(grid.assign(a=grid.a.where(grid.lam > 2)), "a") == {"diverged", "no value"}
    corners = grid.isel(lam=[0, 1], eta=[0]), grid.isel(lam=[2], eta=[1])
    assert blanks(xr.merge(corners, join="outer", compat="no_conflicts"), "a") == {"masked or not computed"}


def test_a_legend_lists_only_what_can_be_seen():
    assert not md.plot.heatmap(both().isel(eta=[0, 1], lam=[0, 1])).legends
    runs = md.sweep("gd", **RUN | {"eta": [1e-3, 2e-3]}, every=100)
    assert legend(md.plot.curves(runs.b * xr.DataArray([1, 1e-99], dims="eta", name="b"))) == {"η = 0.001"}
    flow = md.simulate("specgf", d=300, lam=10, times=np.linspace(0, 2, 9))
    assert "starts resting" in legend(md.plot.trajectory(flow)) - legend(md.plot.trajectory(flow.isel(time=[0, 1])))


def histories():
    return md.sweep(["gd", "specgd"], **RUN | {"lam": [1, 3, 10, 30, 100]}, every=50)


@pytest.mark.parametrize("draw", [md.plot.curves, md.plot.phase])
def test_dashes_mean_the_algorithm_and_colours_the_value(draw):
    figure = draw(histories())
    lines = [line for line in figure.axes[0].lines if ", λ" in line.get_label()]
    for part, look in ((0, Line2D.get_linestyle), (1, Line2D.get_color)):
        pairs = {(line.get_label().split(", ")[part], look(line)) for line in lines}
        assert len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())) == (2, 5)[part]
        shown = zip(figure.legends[0].texts, figure.legends[0].legend_handles, strict=True)
        assert pairs <= {(text.get_text(), look(line)) for text, line in shown}


def test_a_long_legend_fits_the_figure():
    figure = md.plot.curves(histories().a.assign_coords(lam=[f"a rather long label, {n}" for n in range(5)]))
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert 0 < box.x0 < box.x1 < figure.bbox.width and box.y1 < figure.axes[0].get_tightbbox().y0


def test_a_phase_portrait(cli):
    run = md.simulate("gd", **RUN, output="run.nc")
    for figure in (md.plot.phase(run, "mass", "loss"), md.plot.phase(run.mass, run.loss)):
        path, start, end = figure.axes[0].lines
        np.testing.assert_array_equal(path.get_xydata().T, [run.mass, run.loss])
        np.testing.assert_array_equal([*start.get_xydata(), *end.get_xydata()], path.get_xydata()[[0, -1]])
        assert (figure.axes[0].get_xlabel(), legend(figure)) == ("mass r", {"start", "end"})
    assert "last before it diverged" in legend(md.plot.phase(md.simulate("gd", **RUN | {"eta": 0.1})))
    assert cli("plot run.nc --x b --y a --yscale linear -o phase.png")[0] == 0


def on_both_engines():
    return xr.concat([both(), both().roll(eta=1)], xr.Variable("engine", ["reduced", "ambient"]), data_vars="all")


PICTURES = {
    "heatmap": lambda: (both().sel(algorithm="gd"), "loss"),
    "curves": lambda: (histories(), "loss"),
    "trajectory": lambda: (md.simulate("specgf", d=300, lam=10, times=np.linspace(0.01, 2, 9)), "a"),
    "best": lambda: (md.best(both(), "loss"), "loss"),
    "crosscheck": lambda: (on_both_engines().sel(algorithm="gd"), "loss"),
    "crosscheck of a run": lambda: (md.crosscheck("specgd", d=12, lam=3, eta=7e-3, steps=250), "a"),
    "phase": lambda: (histories(), None),
}


@pytest.mark.parametrize("name", PICTURES)
def test_every_picture_goes_on_the_users_axes_and_takes_an_array(name):
    (result, variable), draw = PICTURES[name](), getattr(md.plot, name.split()[0])
    for given in [result] if variable is None else [result, result[variable]]:
        figure = Figure()
        ax, other = figure.subplots(1, 2)
        assert draw(given, ax=ax, xscale="symlog", yscale="asinh") is figure
        assert (ax.get_xscale(), ax.get_yscale()) == ("symlog", "asinh") and ax.has_data() and ax.get_xlabel()
        assert not other.has_data() and not figure.legends and not figure.get_suptitle()
    with pytest.raises(ValueError, match="but ax has 7"):
        draw(result, ax=Figure().subplots(7))


def test_pictures_can_be_laid_over_each_other():
    ax, titled = Figure().subplots(2)
    ax.plot([0, 1], [1e5, 1e5], label="mine")
    titled.set_title("My own")
    for algorithm in ("gd", "specgd"):
        for panel in (ax, titled):
            md.plot.curves(md.sweep(algorithm, **RUN, every=50), ax=panel)
    assert [text.get_text() for text in ax.get_legend().texts] == ["mine", "GD", "SpecGD"] and ax.get_ylim()[1] > 1e5
    assert len({to_rgb(line.get_color()) for line in ax.lines}) == 3
    assert (ax.get_title(), titled.get_title()) == ("d = 300, λ = 10, η = 0.001, ρ₀ = 0.01", "My own")


def test_the_users_colours_win():
    norm = Normalize(0, 100)
    assert mesh(md.plot.heatmap(both(), "up", norm=norm).axes[1]).norm is norm
    line = md.plot.curves(histories(), cmap="magma", norm=norm).axes[0].lines[3]
    assert line.get_color() == mpl.colormaps["magma"](0.3)
    with mpl.rc_context({"image.cmap": "magma", "font.size": 14, "lines.linewidth": 3, "figure.figsize": (9, 7)}):
        heatmap, curves = md.plot.heatmap(both()), md.plot.curves(histories())
    assert mesh(heatmap.axes[0]).cmap.name == "magma" and heatmap.axes[0].xaxis.label.get_fontsize() == 14
    assert curves.axes[0].lines[0].get_linewidth() == 3 and curves.get_size_inches().tolist() == [9, 7]


@pytest.mark.parametrize("name", ["curves", "trajectory", "crosscheck of a run", "phase"])
def test_no_line_is_black_on_black(name):
    with style.context("dark_background"):
        figure = getattr(md.plot, name.split()[0])(PICTURES[name]()[0])
    lines = [*(line for axes in figure.axes for line in axes.lines), *figure.legends[0].get_lines()]
    assert figure.axes[0].get_facecolor() == (0, 0, 0, 1) and min(max(to_rgb(x.get_color())) for x in lines) >= 0.5


SHOW = """
import sys, matplotlib, xarray as xr, manifold_dyn as md
matplotlib.use("template")
figure = md.plot.curves(xr.DataArray([1, 2], {"x": [1, 2]}))
assert "matplotlib.pyplot" not in sys.modules
figure.show(warn=False)
assert sys.modules["matplotlib.pyplot"].gcf() is figure and figure.axes[0].lines
"""


def test_a_figure_can_be_shown():
    subprocess.run([sys.executable, "-c", SHOW], check=True)
