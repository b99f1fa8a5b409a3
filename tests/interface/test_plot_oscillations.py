"""An oscillation is drawn as a band, also where `every` has skipped it."""

import functools

import numpy as np
import pytest
import xarray as xr
from artists import bands, legend, mesh, rims
from helpers import HeavyBall
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import same_color, to_rgb
from matplotlib.figure import Figure
from oracles import exact_specgd

import manifold_dyn as md
from manifold_dyn.plot import _skipped_steps

RUN = {"d": 300, "lam": 10, "eta": 0.03, "steps": 1000}
STEPS = np.arange(2001)


@functools.cache
def last_two_losses(d, lam, eta, steps):
    """Return them in ascending order, from SpecGD's recursion in rational arithmetic."""
    a, b, c = exact_specgd(d, lam, eta, np.sqrt(0.01 / (d + lam)), steps)[:, -2:]
    spike = (1 + lam) * b
    return sorted(2 * ((a - 1) ** 2 + spike**2 + (d - 2) * c**2) + (a - 1 + spike + (d - 2) * c) ** 2)


def band_range(axes, start, stop):
    """Return the least and the greatest value on the outline of a panel's only band, between two steps."""
    (band,) = bands(axes)
    x, y = np.vstack([path.vertices for path in band.get_paths()]).T
    inside = y[(start <= x) & (x <= stop)]
    return inside.min(), inside.max()


def all_coefficients_show(run):
    """Return whether the picture has the colours of a, b and c in equally many of its columns of pixels."""
    axes = Figure(dpi=200).subplots()
    canvas = FigureCanvasAgg(md.plot.trajectory(run, ax=axes, legend=False))
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3] / 255
    counts = [(abs(pixels - to_rgb(line.get_color())).max(axis=-1) < 0.1).any(axis=0).sum() for line in axes.lines[:3]]
    return min(counts) > 0.8 * max(counts) > 0


def curve(values, name="x", **options):
    return md.plot.curves(xr.DataArray(values, {"step": np.arange(len(values))}, name=name), **options).axes[0]


@pytest.mark.parametrize("every", [1, 2, 100])
def test_period_2_is_a_translucent_band_whatever_is_recorded(every):
    figure = md.plot.trajectory(md.simulate("specgd", **RUN, every=every))
    top, _, loss = figure.axes
    np.testing.assert_allclose(band_range(loss, 100, 900), last_two_losses(**RUN))
    assert np.isnan(loss.lines[0].get_ydata()[100:900]).all() and loss.get_xlabel() == "step k"
    assert all(band.get_alpha() < 0.3 for band in bands(top))
    assert {"signal a", "spike b", "bulk c", "mass r", "oscillation"} <= legend(figure)
    # Here b equals c, and must show on both sides of it.
    edges = [edge for rim in rims(top) for edge in rim.get_segments() if edge[-1, 0] > 900]
    assert len(edges) == 2 and all(same_color(rim.get_color(), top.lines[1].get_color()) for rim in rims(top)[-2:])


@pytest.mark.parametrize("count", [2001, 99_999])
@pytest.mark.parametrize("cycle", [[1, 3], [1, 3, 2, 2.5], [1, 1.5, 2, 2.5, 3, 2, 1.2]])
def test_the_edges_pass_through_the_extremes_of_any_period(cycle, count):
    _, low, high = curve(np.resize(cycle, count)).lines
    for edge, expected in ((low, 1), (high, 3)):
        x, y = edge.get_data()
        np.testing.assert_allclose(y[(0.1 * count < x) & (x < 0.9 * count)], expected)
        assert len(x) < 1000


def test_the_edges_follow_a_trend():
    _, low, high = curve(STEPS / 200 + (-1.0) ** STEPS).lines
    for edge, offset in ((low, -1), (high, 1)):
        x, y = edge.get_xydata()[20:-20].T
        np.testing.assert_allclose(y, x / 200 + offset)


def test_chaos_fills_its_band_and_zeros_run_off_a_log_axis():
    values = [0.3]
    for _ in STEPS[1:]:
        values.append(4 * values[-1] * (1 - values[-1]))
    low, high = band_range(curve(values), 100, 1900)
    assert low < 0.01 and high > 0.99
    axes = curve(np.resize([0, 1e-3, 1], 2001), "loss")
    assert axes.get_yscale() == "log" and band_range(axes, 100, 1900) == (0, pytest.approx(1))
    assert axes.figure._repr_png_()


@pytest.mark.parametrize(
    "values", [np.sin(STEPS / 50), np.exp(-STEPS / 300) + 1e-6 * (-1.0) ** STEPS, STEPS == 700, STEPS[:30] % 2]
)
def test_what_can_be_followed_stays_a_line(values):
    axes = curve(values.astype(float))
    assert not bands(axes)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), values)


def test_a_smooth_run_keeps_its_records_and_needs_no_note():
    run = md.simulate("gd", **RUN | {"eta": 1e-3}, every=100)
    loss = md.plot.trajectory(run).axes[2]
    np.testing.assert_array_equal(loss.lines[0].get_ydata(), run.loss)
    assert loss.get_xlabel() == "step k"


def test_each_column_and_a_selection_of_steps_is_filled_in():
    runs = md.sweep("specgd", **RUN | {"eta": [0.04, 0.03]}, every=100).sel(step=slice(200, 800))
    for axes, eta in zip(md.plot.trajectory(runs).axes[4:], (0.04, 0.03), strict=True):
        np.testing.assert_allclose(band_range(axes, 300, 700), last_two_losses(**RUN | {"eta": eta}))
        assert axes.lines[0].get_xdata()[[0, -1]].tolist() == [200, 800]


def test_other_values_than_the_stored_ones_are_never_drawn():
    run = md.simulate("specgd", **RUN, every=100)
    loss = md.plot.trajectory(run.assign(loss=1.001 * run.loss)).axes[2]
    assert not bands(loss) and "only every 100th step is shown" in loss.get_xlabel()


@pytest.mark.parametrize(
    ("algorithm", "changes", "note"),
    [
        (HeavyBall(), {"eta": 1e-3, "every": 2}, "every 2nd"),
        ("specgd", {"steps": 2e6, "every": 2e5}, "every 200,000th"),
        ("gd", {"d": 4, "eta": 1e-3, "engine": "ambient", "every": 13}, "every 13th"),
    ],
)
def test_a_run_that_is_not_computed_again_says_what_it_skips(algorithm, changes, note, monkeypatch):
    run = md.sweep(algorithm, **RUN | changes)
    monkeypatch.setattr(_skipped_steps, "sweep", None)
    assert md.plot.trajectory(run).axes[2].get_xlabel() == f"step k\n(only {note} step is shown)"


def test_a_tail_stands_in_for_the_skipped_steps(monkeypatch):
    monkeypatch.setattr(_skipped_steps, "_MAX_RECOMPUTED_STEPS", 0)
    run = md.sweep("specgd", **RUN, every=100, tail=50)
    figure = md.plot.trajectory(run)
    np.testing.assert_allclose(band_range(figure.axes[2], 951, 951), last_two_losses(**RUN))
    assert "range over the last 50 steps" in legend(figure)
    (key,) = (line for line in figure.legends[0].get_lines() if line.get_label().startswith("range"))
    assert key.get_linestyle() == "None"  # a line would pass for a coefficient
    assert not bands(md.plot.trajectory(run.sel(step=slice(0, 500))).axes[2])


@pytest.mark.parametrize("cycle", [[1, 3], [2, 1, 3]])
def test_a_thinned_history_keeps_its_extremes(cycle):
    period = len(cycle)
    np.testing.assert_allclose(band_range(curve(np.resize(cycle, 100_000 * period)), 2e4, 18e4), [1, 3])
    steps = np.arange(1024 * period)
    rows = xr.DataArray([np.resize(cycle, len(steps)), steps], {"eta": [1, 2], "step": steps})
    axes = md.plot.heatmap(rows, x="step").axes[0]
    oscillating, rising = mesh(axes).get_array()
    assert axes.get_xscale() == "linear"
    assert len(rising) <= 1024 and (np.diff(rising) > 0).all()
    assert (np.sort(oscillating.reshape(-1, 2)) == [1, 3]).all()


@pytest.mark.parametrize("values", [np.linspace(1, 2, 11), np.resize([1.0, 2.0], 21)])
def test_equal_coefficients_all_show(values):
    same = xr.DataArray(values, {"step": np.arange(len(values))})
    run = xr.Dataset({"a": same, "b": same, "c": same, "mass": 9 * same, "alignment": same / 2, "loss": same})
    assert all_coefficients_show(run)


def test_three_edges_on_each_other_all_show():
    assert all_coefficients_show(md.simulate("specgd", **RUN | {"lam": 300, "eta": 0.1}))


def test_an_oscillating_second_result_is_a_band_too():
    smooth = md.simulate("gd", **RUN | {"eta": 1e-3})
    loss = md.plot.trajectory(smooth, over=md.simulate("specgd", **RUN)).axes[2]
    np.testing.assert_allclose(band_range(loss, 100, 900), last_two_losses(**RUN))


def test_a_run_that_diverges_between_records_shows_its_finite_steps():
    settings = RUN | {"eta": 0.3}
    top, _, loss = md.plot.trajectory(md.simulate("gd", **settings, every=100)).axes
    full = md.simulate("gd", **settings)
    np.testing.assert_allclose(loss.lines[0].get_ydata(), full.loss)
    (cross,) = (line for line in top.lines if line.get_label() == "diverged")
    assert cross.get_xdata() == full.diverged.idxmax().item() < 100


def test_every_plot_over_steps_says_what_it_skips():
    runs = md.sweep("specgd", **RUN | {"eta": [0.03, 0.04]}, every=100)
    run, backwards = runs.isel(eta=0), {"step": slice(None, None, -1)}
    figures = md.plot.trajectory(run.loss), md.plot.curves(run.isel(backwards)), md.plot.heatmap(runs, x="step")
    assert {figure.axes[0].get_xlabel() for figure in figures} == {"step k\n(only every 100th step is shown)"}
    loss = md.plot.trajectory(run.isel(backwards)).axes[2]
    np.testing.assert_allclose(band_range(loss, 100, 900), last_two_losses(**RUN))
    edited = run.assign(loss=2 * run.loss)
    assert "of the pale result, only every" in md.plot.trajectory(run, over=edited).axes[2].get_xlabel()
    assert curve(STEPS, ax=figures[0].axes[0]).get_xlabel() == "step k\n(some lines leave out steps)"
    assert md.plot.curves(run.loss.coarsen(step=2, boundary="trim").mean()).axes[0].get_xlabel() == "step k"


def test_one_record_can_have_a_log_axis_and_geometric_times_get_one():
    run = md.simulate("specgd", **RUN, every=100).sel(step=[500])
    assert md.plot.trajectory(run, log_time=True).axes[2].lines[0].get_marker() == "o"
    a, b, c = (line.get_markersize() for line in md.plot.trajectory(run).axes[0].lines[:3])
    assert a > b > c  # so that equal values all show
    flow = md.simulate("specgf", d=300, lam=10, times=np.geomspace(1e-3, 2, 9))
    assert md.plot.trajectory(flow).axes[2].get_xscale() == "log"


def test_a_tail_has_no_curve_over_steps():
    with pytest.raises(ValueError, match="'loss_max' has one value for the whole run"):
        md.plot.curves(md.sweep("specgd", **RUN, every=100, tail=50), ["loss", "loss_max"])
