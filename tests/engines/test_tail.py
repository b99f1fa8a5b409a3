"""The setting `tail`, against the definition applied to a history of every step."""

import numpy as np
import optax
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from oracles import exact_specgd, log_uniform

import manifold_dyn as md

STATISTICS = [f"{name}_{kind}" for name in ("loss", "alignment", "a") for kind in ("min", "mean", "max")]
VARIABLES = [*STATISTICS, "period"]
ALTERNATING = {"algorithm": "specgd", "d": 300, "lam": 10, "eta": 0.03}


def least_period(states, tolerance):
    """Return the period of states over (a, b, c, loss) and step, by trying every shift."""
    size = states[:3].max(axis=0)
    allowed = tolerance * np.array([size, size, size, np.maximum(states[3], 1)])
    for shift in range(1, states.shape[1] // 2 + 1):
        if (abs(states[:, shift:] - states[:, :-shift]) <= allowed[:, :-shift]).all():
            return shift
    return np.nan


def from_history(history, tail, tolerance=1e-6):
    last = history.isel(step=slice(-tail, None))
    expected = xr.Dataset(
        {x: getattr(last[x.split("_")[0]], x.split("_")[1])("step", skipna=False) for x in STATISTICS}
    )
    states = np.stack([last[name].values for name in ("a", "b", "c", "loss")], axis=-2)
    periods = [least_period(cell, tolerance) for cell in states.reshape(-1, 4, tail)]
    return expected.assign(period=(expected.a_min.dims, np.reshape(periods, expected.a_min.shape)))


def checked(algorithm, tail, **settings):
    """Return a sweep with a tail and no history, once it has matched the history."""
    found = md.sweep(algorithm, tail=tail, **settings)
    history = md.sweep(algorithm, every=1, **settings)
    xr.testing.assert_allclose(found[VARIABLES], from_history(history, tail), rtol=1e-12, atol=1e-20)
    xr.testing.assert_equal(found.loss, history.loss.isel(step=-1, drop=True))
    return found


def test_the_oscillation_that_every_hides_is_that_of_exact_arithmetic():
    run = md.simulate(**ALTERNATING, steps=1000, every=100, tail=100)
    assert np.ptp(run.loss.values[1:]) == 0 and run.period == 2
    exact = np.array(exact_specgd(300, 10, 0.03, (0.01 / 310) ** 0.5, 1000), float)[:, -100:]
    a, b, c = exact
    loss = 2 * ((a - 1) ** 2 + (11 * b) ** 2 + 298 * c**2) + (a + 11 * b + 298 * c - 1) ** 2
    found = [run[name] for name in ("loss_min", "loss_mean", "loss_max", "a_mean")]
    np.testing.assert_allclose(found, [loss.min(), loss.mean(), loss.max(), a.mean()], rtol=1e-11)


def test_gd_doubles_its_period_at_one_twelfth():
    # On the signal alone, s ← s (1 + 12η (1 − s²)) is a cubic map. Its 2-cycle is stable up to 12η = √5 − 1.
    first, second = 1 / 12, (5**0.5 - 1) / 12
    rates = [0.99 * first, 1.01 * first, 0.995 * second, 1.005 * second, 0.112]
    grid = md.sweep("gd", d=300, lam=0, start=(0.5, 0, 0), eta=rates, steps=5000, tail=100)
    np.testing.assert_array_equal(grid.period, [1, 2, 2, 4, np.nan])


RATES = {"d": 12, "lam": [0, 3], "steps": 400}
CASES = {
    "three coordinates": (["gd", "specgd", "muon"], RATES | {"eta": np.geomspace(1e-3, 0.3, 40)}),
    "the cascade": ("gd", RATES | {"eta": np.linspace(0.08, 0.125, 200), "start": (0.5, 0, 0)}),
    "a perturbed plane": ("specgd", RATES | {"eta": np.geomspace(0.01, 0.3, 9), "perturbation": 1e-3}),
    "a spectrum": ("specgd", {"d": 20, "covariance": "power-law", "exponent": 0.5, "eta": [0.013, 0.11], "steps": 400}),
    "a schedule": ("specgd", RATES | {"eta": [0.013, 0.11], "schedule": "linear", "decay_steps": [100, 390]}),
    "compressed rows": ("gd", RATES | {"eta": [0.03, 0.09, 0.3], "init": "gaussian", "m": 1}),
    "the full matrix": ("gd", RATES | {"eta": [0.03, 0.09, 0.3], "engine": "ambient", "start": (0.5, 0, 0)}),
    "folded rows": ("gd", RATES | {"eta": [0.002, 0.3], "init": "gaussian", "m": 2, "batch": 32, "seed": [0, 1]}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_tail_is_that_of_the_history(case):
    algorithm, settings = CASES[case]
    found = checked(algorithm, 37, **settings)
    assert found.loss_mean.notnull().any() and (found.loss_mean.isnull() == found.diverged).all()
    if case == "the cascade":
        assert {1, 2, 4, 8} < set(found.period.values.ravel()) and found.backend == "native"


def test_under_xla_a_chaotic_tail_is_that_of_the_run(only_xla):
    found = checked(["gd", "muon"], 200, **RATES, eta=np.linspace(0.08, 0.125, 30), start=(0.5, 1e-3, 1e-3))
    assert found.backend == "xla" and found.period.isnull().any()


@given(st.sampled_from(["gd", "specgd"]), st.integers(1, 200), st.integers(0, 200), log_uniform(1e-3, 0.3))
def test_any_length_of_the_tail(algorithm, tail, before, eta):
    checked(algorithm, tail, d=30, lam=1, eta=[eta], steps=before + tail)


def test_a_period_holds_at_every_step_and_not_only_at_the_first():
    # The rate is 0 at two steps in three, so each state lasts three steps, and most return after 1, 4 or 5.
    pulses = {"schedule": lambda step: step % 3 == 0, "d": 300, "lam": 10, "eta": 0.03}
    for steps in (600, 601, 602):
        assert checked("specgd", 30, **pulses, steps=steps).period == 6


def test_skipped_cycles_leave_the_tail_exact():
    # Two billion steps end at once only because their cycles are skipped. An odd tail tells the two phases apart.
    long = md.sweep(**ALTERNATING, steps=[2e9 - 1, 2e9], tail=5)
    for short, steps in zip((999, 1000), long.steps.values, strict=True):
        expected = from_history(md.simulate(**ALTERNATING, steps=short), 5)
        xr.testing.assert_allclose(long[VARIABLES].sel(steps=steps, drop=True), expected, rtol=1e-14)


def test_the_tolerance_decides_what_rests():
    creeping = {"algorithm": "gd", "d": 300, "lam": 0, "eta": 0.01, "steps": 1000}
    grid = md.sweep(**creeping, tail=50, period_tolerance=[1e-6, 1e-4])
    history = md.simulate(**creeping)
    np.testing.assert_array_equal(grid.period, [np.nan, 1])
    np.testing.assert_array_equal(grid.period, [from_history(history, 50, x).period for x in (1e-6, 1e-4)])


def test_a_long_mean_in_float32_keeps_its_digits():
    grid = md.sweep(**ALTERNATING, steps=1e6, tail=[2, 900_000], dtype="float32")
    assert grid.loss_mean.dtype == "float32"
    np.testing.assert_allclose(grid.loss_mean[1], grid.loss_mean[0], rtol=3e-7)


def test_steps_and_tail_may_be_formulas():
    settings = {"d": 300, "lam": 10}
    grid = md.sweep("specgd", **settings, eta=[0.011, 0.0111, 0.03], steps="2/eta", tail="steps/10")
    for eta in grid.eta.values:
        cell = grid.sel(eta=eta)
        expected = from_history(md.simulate("specgd", **settings, eta=eta, steps=int(cell.steps)), int(cell["tail"]))
        xr.testing.assert_allclose(cell[VARIABLES].reset_coords(drop=True), expected, rtol=1e-12)


def test_an_optax_optimizer_has_a_tail():
    checked(optax.adam, 20, d=5, lam=1, eta=[0.01, 0.1], steps=60)


def test_a_history_and_the_events_are_as_without_a_tail():
    settings = ALTERNATING | {"steps": 250, "every": 10, "targets": {"low": "loss < 1"}}
    plain = md.simulate(**settings)
    for tail in (1, 33, 100, 250):
        xr.testing.assert_equal(md.simulate(**settings, tail=tail).drop_vars(VARIABLES), plain)


MUON = {"algorithm": "muon", "d": 30, "lam": 3, "eta": 0.02}


@pytest.mark.parametrize("killed_after", [3, 8, 11])
def test_a_run_that_is_killed_before_or_within_its_tail_goes_on(calls, tmp_path, killed_after):
    settings = MUON | {"steps": 100, "tail": 36, "every": 50}
    whole = md.simulate(**settings)
    calls.clear()
    calls.most = killed_after
    with pytest.raises(InterruptedError):
        md.simulate(**settings, output=tmp_path / "run.zarr")
    calls.clear()
    calls.most = None
    xr.testing.assert_equal(md.simulate(**settings, output=tmp_path / "run.zarr"), whole)
    assert 0 < calls[0] <= 64


def test_a_continued_run_takes_a_tail_within_its_new_steps():
    saved = md.simulate(**MUON, steps=60, tail=50, keep_state=True)
    expected = from_history(md.simulate(**MUON, steps=100), 40)
    xr.testing.assert_allclose(md.simulate(after=saved, steps=40, tail=40)[VARIABLES], expected, rtol=1e-12)
    with pytest.raises(ValueError, match="tail=50, as in the saved run, is longer than the 40 further steps"):
        md.simulate(after=saved, steps=40)


def test_reuse_takes_cells_only_with_the_tail_that_is_asked_for():
    settings = ALTERNATING | {"lam": [1, 10], "steps": 100}
    earlier = md.sweep(**settings, tail=[10, 20])
    assert md.sweep(**settings, reuse=earlier).reused_cells == 2
    wider = md.sweep(**settings, tail=[20, 31], reuse=earlier)
    assert wider.reused_cells == 2 and wider.equals(md.sweep(**settings, tail=[20, 31]))
    with pytest.raises(ValueError, match="lacks the variable 'loss_min'"):
        md.sweep(**settings, tail=10, reuse=md.sweep(**settings))


def test_reuse_does_not_take_our_tail_for_an_axis_of_that_name():
    settings = ALTERNATING | {"lam": [1, 10], "steps": 100, "eta": "0.1/tail"}
    earlier = md.sweep(**settings, tail=10)
    with pytest.raises(ValueError, match="tail is our setting in only one"):
        md.sweep(**settings, axes={"tail": [20, 50]}, reuse=earlier)


def test_best_knows_which_way_each_statistic_is_better():
    grid = md.sweep(**ALTERNATING | {"eta": [1e-5, 3e-3, 0.03]}, steps=1000, tail=10)
    assert [md.best(grid, name).eta for name in ("loss_max", "alignment_min", "a_mean")] == [3e-3] * 3
    with pytest.raises(ValueError, match="loss_max needs tail=N"):
        md.best(grid[["loss", "status"]], "loss_max")


def test_a_call_without_a_tail_leaves_its_names_to_the_user():
    grid = md.sweep(**ALTERNATING | {"eta": "tail"}, steps=9, axes={"tail": [0.01]}, targets={"period": "a > 0"})
    assert grid.period.values.tolist() == [0] and md.sweep(**md.settings_of(grid)).equals(grid)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tail": 11}, "tail=11 is longer than the run, which has steps=10"),
        ({"tail": 5, "steps": [4, 10]}, "steps=4"),
        ({"tail": 0}, "tail=0"),
        ({"tail": 2.5}, "tail=2.5"),
        ({"period_tolerance": 1e-3}, "missing tail"),
        ({"tail": 5, "targets": {"Period": "a > 1"}}, "'Period' already means something else"),
        ({"algorithm": "gf", "eta": None, "steps": None, "times": 1, "tail": 5}, "tail does not apply: gf is a flow"),
    ],
)
def test_a_bad_tail_is_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        md.sweep(**ALTERNATING | {"steps": 10} | settings)


def test_the_commands_report_the_tail(cli):
    common = "specgd --d 300 --lam 10 --steps 1000 --tail 100"
    status, out, _ = cli(f"run {common} --eta 0.03 --observe gradient-norm")
    assert status == 0 and "over the last 100 steps: period 2" in out and "0.37" in out and "gradient_norm" in out
    assert (
        "0 cells are at rest, 2 oscillate with a period, and 1 have none"
        in cli(f"sweep {common} --eta 1e-4,.01,.03")[1]
    )
