import sys

import numpy as np
import pytest
from matplotlib.collections import PolyCollection, QuadMesh

import manifold_dyn as md

AXES = {"lam": np.geomspace(1, 300, 6), "eta": np.geomspace(1e-4, 0.1, 5), "steps": 300}
RUN = {"d": 300, "lam": 10, "eta": 1e-3, "steps": 1000}


def legend(figure):
    return {text.get_text() for text in figure.legends[0].texts}


def mesh(axes):
    return next(artist for artist in axes.collections if isinstance(artist, QuadMesh))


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
    assert figure._repr_png_().startswith(b"\x89PNG") and "matplotlib.pyplot" not in sys.modules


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
