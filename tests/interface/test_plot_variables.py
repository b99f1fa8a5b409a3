"""Heatmaps of several variables, and the plots of what `tail` and `observe` add."""

import functools

import numpy as np
import pytest
import xarray as xr
from artists import legend, mesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import manifold_dyn as md

AXES = {"d": 300, "lam": np.geomspace(1, 300, 6), "eta": np.geomspace(1e-4, 0.1, 5), "steps": 300}


@functools.cache
def route_to_chaos():
    """Return GD at rest, with the periods 2 and 4, in chaos, and diverged."""
    return md.sweep("gd", d=300, lam=[0.5, 1], eta=[0.08, 0.09, 0.108, 0.125, 0.3], steps=3000, tail=200, every=1000)


def test_each_variable_has_its_panels_and_its_colour_bar():
    grid = md.sweep(["gd", "specgd"], **AXES)
    *panels, first_bar, second_bar = md.plot.heatmap(grid, ["alignment", "loss"]).axes
    expected = [grid[name].sel(algorithm=each) for name in ("alignment", "loss") for each in ("gd", "specgd")]
    for panel, values in zip(panels, expected, strict=True):
        np.testing.assert_array_equal(mesh(panel).get_array().filled(np.nan), values.T)
    assert (first_bar.get_ylabel(), second_bar.get_ylabel()) == ("final alignment", "final population loss")
    assert mesh(panels[0]).to_rgba(1.0) == mesh(panels[2]).to_rgba(1e-9), "success has one colour"
    own = Figure().subplots(2, 2)
    md.plot.heatmap(grid, ["alignment", "loss"], ax=own, cmap={"loss": "magma"})
    assert [mesh(panel).cmap.name for panel in own[:, 0]] == ["viridis", "magma"]


def test_a_variable_starts_a_new_row_of_panels():
    figure = md.plot.heatmap(md.sweep("gd", **AXES | {"d": [10, 20, 30, 40, 50]}), ["a", "b"])
    rows = [axes.get_subplotspec().rowspan.start for axes in figure.axes[:12] if axes.get_visible()]
    assert rows == [0, 0, 0, 1, 1, 2, 2, 2, 3, 3]


def test_what_cannot_be_drawn_together_says_why():
    grid = md.sweep(["gd", "specgd"], **AXES)
    for result, variables, options, message in [
        (grid, [], {}, "is empty"),
        (grid, ["loss", "period"], {}, "needs tail=N"),
        (grid, "gradient_norm", {}, "needs observe="),
        (grid, ["loss"], {"cmap": {"los": "magma"}}, "cmap names 'los'"),
        (grid.assign(least=grid.loss.min("algorithm")), ["loss", "least"], {}, "varies over 'algorithm'"),
    ]:
        with pytest.raises(ValueError, match=message):
            md.plot.heatmap(result, variables, **options)


def test_each_period_has_a_colour_and_none_is_not_diverged():
    figure = md.plot.heatmap(route_to_chaos(), "period")
    panel, bar = figure.axes
    cells, blanks = panel.collections
    np.testing.assert_array_equal(cells.get_array().filled(0)[:, 1], [1, 2, 4, 0, 0])
    assert (~blanks.get_array().mask[:, 1]).tolist() == [False, False, False, True, False]
    assert {"no period", "diverged"} <= legend(figure) and "no value" not in legend(figure)
    assert [label.get_text() for label in bar.get_yticklabels()] == ["1 (at rest)", "2", "4"]
    assert cells.norm(bar.get_yticks()).tolist() == cells.norm([1, 2, 4]).tolist() == [0, 1, 2]


def test_many_periods_share_colours_and_seeds_give_a_period_that_occurred():
    periods = xr.DataArray(np.arange(1.0, 21).reshape(4, 5), {"x": range(4), "y": range(5)}, name="period")
    panel, bar = md.plot.heatmap(periods).axes
    labels = [label.get_text() for label in bar.get_yticklabels()]
    assert labels == ["1 (at rest)", "2", "3", "4", "5–8", "9–16", "17–32"]
    assert mesh(panel).norm([4, 5, 8, 9]).tolist() == [3, 4, 4, 5]
    seeds = xr.DataArray([[2.0, 4], [1, 1]], {"x": [0, 1], "seed": [0, 1]}, name="period")
    assert md.plot.curves(seeds).axes[0].lines[0].get_ydata().tolist() == [2, 1]


def test_curves_mark_runs_without_a_period_and_take_final_values_beside_it():
    runs = route_to_chaos().sel(lam=1)
    period, loss = md.plot.curves(runs, ["period", "loss"]).axes
    marks = {line.get_label(): line.get_xdata().tolist() for line in period.lines[1:]}
    assert marks == {"no period": [0.125], "diverged": [0.3]} and not (period.get_yticks() % 1).any()
    np.testing.assert_array_equal(loss.lines[0].get_ydata(), runs.loss.sel(step=3000))


def test_statistics_of_a_tail_have_the_scales_of_their_observables():
    grid = route_to_chaos()
    panel, bar = md.plot.heatmap(grid, "alignment_min").axes
    assert (mesh(panel).norm.vmin, mesh(panel).norm.vmax) == (0, 1)
    assert bar.get_ylabel() == "least alignment\nover the last 200 steps"
    assert md.plot.curves(grid, "a_mean").axes[0].get_yscale() == "log"
    score = md.plot.best(md.best(grid, "loss_max")).axes[0]
    assert score.get_yscale() == "log" and score.get_ylabel().startswith("greatest population loss")
    assert md.plot.heatmap(grid.loss_min - 1).axes[1].get_ylabel() == "derived from loss_min"


def test_a_target_may_have_the_name_of_a_statistic():
    grid = md.sweep("gd", **AXES, targets={"period": "a > 0.1", "alignment_min": "a > 0.2"})
    assert "no period" not in legend(md.plot.heatmap(grid, "period"))
    assert mesh(md.plot.heatmap(grid, "alignment_min").axes[0]).norm.vmax == grid.alignment_min.max()


def test_beyond_edge_is_drawn_from_a_variable_or_a_coordinate():
    grid = md.sweep("gd", **AXES)
    for result in (grid, grid.set_coords("beyond_edge")):
        np.testing.assert_array_equal(
            mesh(md.plot.heatmap(result, "beyond_edge").axes[0]).get_array(), grid.beyond_edge.T
        )
        assert "d = 300" in md.plot.heatmap(result).get_suptitle()


def test_what_was_observed_gets_panels():
    observe = {"gradient_norm": "gradient_norm", "top_value": lambda state: state.spectral_norm(state.weights)}
    runs = md.sweep("specgd", d=300, lam=[1, 10], eta=[0.03, 0.04], steps=1000, every=100, observe=observe)
    run = runs.isel(lam=1, eta=0)
    *_, gradient, top = md.plot.trajectory(run).axes
    assert (gradient.get_ylabel(), gradient.get_yscale(), top.get_ylabel()) == ("gradient norm", "log", "top_value")
    assert len(gradient.lines[0].get_xdata()) == 1001 and "of your own variables, only every" in top.get_xlabel()
    np.testing.assert_array_equal(top.lines[0].get_ydata(), run.top_value)
    assert len(md.plot.trajectory(run, ax=Figure().subplots(3)).axes) == 3
    norm, _, *bars = md.plot.heatmap(runs, list(observe)).axes
    assert isinstance(mesh(norm).norm, LogNorm)
    assert [bar.get_ylabel() for bar in bars] == ["final gradient norm", "final top_value"]
    run.top_value.attrs["long_name"] = r"$\nosuch{$"
    assert md.plot.curves(run, "top_value")._repr_png_()
