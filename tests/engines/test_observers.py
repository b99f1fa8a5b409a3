"""The setting `observe` and the operations of a `View`, against NumPy on the full matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from oracles import dense_gradient
from scipy.optimize import brentq

import manifold_dyn as md

D, LAM = 9, 3
SPIKED = {"d": D, "lam": LAM}
STEPS = {"eta": 0.011, "steps": 25}
RUN = {"algorithm": "gd"} | SPIKED | STEPS


def top(state):
    return state.spectral_norm(state.weights)


NORMS = {
    "gradient_norm": "gradient_norm",
    "nuclear_rank": "nuclear_rank",
    "top": top,
    "nuclear": lambda state: state.nuclear_norm(state.weights),
    "along": lambda state: state.inner(state.weights, state.gradient()),
}
ALL = NORMS | {f"s{k}": lambda state, k=k: state.singular_values(state.gradient(), 12)[k] for k in (0, 1, 4, 11)}


def by_numpy(w, q, teacher):
    gradient = dense_gradient(q, teacher, w)
    sigma, of_w = (np.linalg.svd(x, compute_uv=False) for x in (gradient, w))
    values = [np.linalg.norm(gradient), sigma.sum() ** 2 / (sigma @ sigma), of_w[0], of_w.sum(), np.sum(w * gradient)]
    return dict(zip(ALL, [*values, *np.pad(sigma, (0, 12))[[0, 1, 4, 11]]], strict=True))


def spiked(overlap=0.0):
    spike = np.r_[overlap, (1 - overlap**2) ** 0.5, np.zeros(D - 2)]
    return np.eye(D) + LAM * np.outer(spike, spike), np.eye(D)[0]


EIGENVALUES = [5, 3, 3, 3, 2, 1, 1, 1, 0.5]
SPECTRUM = np.diag([0.5, *EIGENVALUES[:-1]]), np.eye(D)[0] / 0.5**0.5
GAUSSIAN = {"init": "gaussian", "m": 2}
FLOW = {"eta": None, "steps": None, "times": [0, 0.2]}
CASES = {
    "three-coordinates": ({"algorithm": "specgd"}, spiked()),
    "tilted-spike": ({"algorithm": "muon", "overlap": 0.4}, spiked(0.4)),
    "spectrum": ({"d": None, "lam": None, "spectrum": EIGENVALUES}, SPECTRUM),
    "compressed-rows": (GAUSSIAN, spiked()),
    "folded-rows": (GAUSSIAN | {"algorithm": "momentum-gd", "batch": 16, "eta": 0.002}, spiked()),
    "none": ({"engine": "ambient", "m": 11, "batch": 16, "eta": 0.002}, spiked()),
    "three-coordinates, GF": (FLOW | {"algorithm": "gf"}, spiked()),
    "three-coordinates, SpecGF": (FLOW | {"algorithm": "specgf"}, spiked()),
    "none, GF": (FLOW | {"algorithm": "gf", "engine": "ambient"}, spiked()),
}


@pytest.mark.parametrize("case", CASES)
def test_every_engine_gives_numpys_values(case):
    changes, problem = CASES[case]
    run = md.simulate(**RUN | changes, observe=ALL, keep_state=True)
    assert run.reduction == case.split(",")[0]
    for name, expected in by_numpy(md.weights(run), *problem).items():
        np.testing.assert_allclose(run[name][-1], expected, rtol=1e-10, atol=1e-14, err_msg=name)


@pytest.mark.parametrize("case", ["three-coordinates", "tilted-spike", "spectrum"])
def test_the_norms_run_as_native_code(case):
    changes, problem = CASES[case]
    run = md.simulate(**RUN | changes, observe=NORMS, keep_state=True)
    expected = by_numpy(md.weights(run), *problem)
    assert run.backend == "native"
    np.testing.assert_allclose([run[name][-1] for name in NORMS], [expected[name] for name in NORMS], rtol=1e-10)


def test_both_engines_agree_for_a_teacher_of_several_directions():
    grid = md.sweep(**RUN, rank=3, teacher_exponent=1, engine=["reduced", "ambient"], every=5, observe=ALL)[list(ALL)]
    reduced, full = (grid.sel(engine=engine).reset_coords(drop=True) for engine in grid.engine.values)
    xr.testing.assert_allclose(reduced, full, rtol=1e-10, atol=1e-14)


def test_the_nuclear_rank_of_a_vanishing_gradient():
    # Along the signal alone the gradient has rank 1, however small. At the optimum there is none.
    tiny = md.simulate(**RUN, start=(1e-32, 0, 0), dtype="float32", observe="nuclear_rank").nuclear_rank
    assert tiny.dtype == "float32" and (tiny == 1).all()
    assert (md.simulate(**RUN, start=(1, 0, 0), observe="nuclear_rank").nuclear_rank == 0).all()


def test_a_diverged_cell_has_no_value():
    grid = md.sweep(**RUN | {"eta": [0.01, 10]}, observe={"one": lambda state: 1})
    np.testing.assert_array_equal(grid.one, [1, np.nan])


@pytest.mark.parametrize("engine", ["reduced", "ambient"])
def test_a_target_reads_what_is_observed(engine):
    settings = RUN | {"steps": 200, "engine": engine, "observe": ["gradient_norm", top]}
    targets = {"flat": "gradient_norm < 0.3", "both": "alignment > 0.9 and top > 0.8"}
    history, grid = md.simulate(**settings), md.sweep(**settings, targets=targets)
    for name, holds in {
        "flat": history.gradient_norm < 0.3,
        "both": (history.alignment > 0.9) & (history.top > 0.8),
    }.items():
        assert grid[name] == np.flatnonzero(~holds)[-1] + 1 and grid[name + "_first"] == np.argmax(holds.values)
    assert 0 < grid.both < 200


def test_a_flows_target_reads_what_is_observed():
    # With the signal alone, SpecGF's root grows at speed 1, and GF's a is logistic with the rate 24.
    common = SPIKED | {"times": 1, "start": (0.01, 0, 0), "observe": [top], "targets": {"up": "top > 0.5"}}
    np.testing.assert_allclose(md.sweep("specgf", **common).up, 0.4, rtol=1e-10)
    expected = brentq(lambda t: 1 / (1 + 99 * np.exp(-24 * t)) - 0.25, 0, 1)
    np.testing.assert_allclose(md.sweep("gf", **common).up, expected, rtol=1e-7)


def sum_of_entries(state):
    return sum(jnp.sum(entry**2) for entry in state.weights)


def test_a_sum_over_reduced_entries_is_refused_and_runs_on_the_full_matrix():
    with pytest.raises(ValueError, match=r"gives .* for a reduced W, but .* for the matrix .* engine='ambient'"):
        md.simulate(**RUN, observe=[sum_of_entries])
    run = md.simulate(**RUN, engine="ambient", observe=[sum_of_entries])
    np.testing.assert_allclose(run.sum_of_entries, run.a + run.b + (D - 2) * run.c, rtol=1e-12)


def test_a_function_that_reads_a_changed_variable_is_compiled_again():
    factor = [1.0]
    observe = {"scaled": lambda state: factor[0] * top(state)}
    first = md.simulate(**RUN, observe=observe).scaled
    factor[0] = 3.0
    np.testing.assert_allclose(md.simulate(**RUN, observe=observe).scaled, 3 * first, rtol=1e-15)


def test_a_function_may_call_out_of_jax():
    def by_callback(state):
        return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), float), top(state))

    grid = md.sweep(**RUN | {"eta": [0.01, 0.02]}, observe=[top, by_callback])
    np.testing.assert_allclose(grid.by_callback, grid.top**2, rtol=1e-15)


GRID = RUN | {"lam": [1, 2]}


@pytest.mark.parametrize("ending", ["zarr", "nc", "csv"])
def test_a_stored_result_gives_back_its_names_and_asks_for_the_function(tmp_path, ending):
    md.sweep(**GRID, observe=["gradient_norm", top], targets={"up": "top > 0.1"}, output=tmp_path / f"grid.{ending}")
    stored = md.load(tmp_path / f"grid.{ending}")
    settings = md.settings_of(stored)
    assert settings["observe"] == ["gradient_norm", "top"] and stored.attrs["observe"] == "gradient_norm,top"
    with pytest.raises(ValueError, match="observe 'top' is the name of a function of your own"):
        md.sweep(**settings)
    assert md.sweep(**settings | {"observe": ["gradient_norm", top]}).equals(stored)


def test_another_function_under_the_same_name_is_noticed(tmp_path):
    other = {"top": lambda state: state.norm(state.weights)}
    earlier = md.sweep(**GRID, observe=[top], output=tmp_path / "grid.zarr")
    assert md.sweep(**GRID, observe={"top": lambda state: top(state)}, reuse=earlier).reused_cells == 2
    assert md.sweep(**GRID, reuse=earlier).reused_cells == 2
    saved = md.simulate(**RUN, observe=[top], keep_state=True)
    for attempt in (
        lambda: md.sweep(**GRID, observe=other, output=tmp_path / "grid.zarr"),
        lambda: md.sweep(**GRID, observe=other, reuse=earlier),
        lambda: md.combine([earlier, md.sweep(**GRID | {"lam": [3]}, observe=other)]),
        lambda: md.simulate(after=saved, steps=5, observe=other),
    ):
        with pytest.raises(ValueError, match="observe is not the same: 'top' computes something else"):
            attempt()
    earlier.attrs["jax_version"] = "0.1"  # whose traces cannot be compared
    with pytest.warns(RuntimeWarning, match="nothing shows that observe 'top' is the same function"):
        md.sweep(**GRID, observe=other, reuse=earlier)


def test_functions_that_differ_only_on_a_large_matrix_are_told_apart():
    def head(rows):
        return {"head": lambda state: jnp.sum(state.weights[0][:rows] ** 2)}

    full = GRID | {"d": 20, "engine": "ambient"}
    earlier = md.sweep(**full, observe=head(8))
    assert md.sweep(**full, observe=head(8), reuse=earlier).reused_cells == 2
    with pytest.raises(ValueError, match="observe is not the same"):
        md.sweep(**full, observe=head(12), reuse=earlier)


def test_a_function_for_one_size_is_known_at_that_size_and_doubted_at_another():
    def sweep(lam, d, row):
        observe = {"row": lambda state: jnp.sum((np.eye(d)[row] @ state.weights[0]) ** 2)}
        return md.sweep(**RUN | {"d": d, "lam": [lam]}, engine="ambient", observe=observe)

    first = sweep(1, 9, row=0)
    assert md.combine([first, sweep(2, 9, row=0)]).sizes["lam"] == 2
    with pytest.raises(ValueError, match="observe is not the same"):
        md.combine([first, sweep(2, 9, row=1)])
    with pytest.warns(RuntimeWarning, match="nothing shows that 'row' is the same code"):
        md.combine([first, sweep(1, 10, row=0)])


def test_the_order_of_the_names_does_not_matter(cli):
    first = md.sweep(**GRID, observe=["nuclear_rank", "gradient_norm"])
    command = (
        "sweep gd --d 9 --lam 3,4 --eta 0.011 --steps 25 --observe gradient_norm --observe nuclear_rank -o more.nc"
    )
    assert cli(command)[0] == 0
    assert md.combine([first, "more.nc"]).nuclear_rank.notnull().sum() == 4


def test_no_file_of_settings_is_printed_for_a_function(cli):
    md.sweep(**GRID, observe=[top], output="grid.nc")
    status, _, error = cli("config grid.nc")
    assert status == 2 and "cannot be reproduced from a file" in error


def test_a_target_is_not_reused_as_the_observable_of_its_name():
    earlier = md.sweep(**GRID, targets={"gradient_norm": "a > 0"})
    with pytest.raises(ValueError, match="lacks the variable 'gradient_norm'"):
        md.sweep(**GRID, observe="gradient_norm", reuse=earlier)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observe": "gradient_nrm"}, "did you mean 'gradient_norm'"),
        ({"observe": []}, "observe is empty"),
        ({"observe": 3}, "must be one of gradient_norm, nuclear_rank, or a function"),
        ({"observe": [lambda state: 1]}, "needs a name"),
        ({"observe": [top, top]}, "'top' twice"),
        ({"observe": {"Loss": top}}, "'Loss' already means something else"),
        ({"observe": {"gradient_norm": top}}, "already means something else"),
        ({"observe": {"=1+1": top}}, "must start with a letter"),
        ({"observe": {"size": "gradient_norm"}}, "cannot be renamed"),
        ({"observe": [top], "targets": {"top": "a > 1"}}, "'top' already means something else"),
        ({"targets": {"flat": "gradient_norm < 1"}}, "reads gradient_norm, .* add it to observe"),
        ({"observe": {"x": lambda state: float(top(state))}}, "observe 'x' cannot be traced"),
        ({"observe": {"x": lambda state: state.singular_values(state.weights, 2)}}, "must give one real number"),
        ({"observe": {"x": lambda state: state.singular_values(state.weights, 0)}}, "integer from 1"),
        ({"observe": {"x": lambda state: state.weights[1] + 0}}, "depends on how W is held"),
    ],
)
def test_a_bad_observer_is_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        md.sweep(**RUN | settings)


def test_polar_grad_is_one_line():
    polar_grad = md.algorithms.spectral(lambda sigma, norm, nuclear_norm: nuclear_norm)
    q, teacher = spiked(0.4)
    w = np.eye(D) * (0.01 / (D + LAM)) ** 0.5
    for _ in range(25):
        left, sigma, right = np.linalg.svd(dense_gradient(q, teacher, w))
        w = w - 0.002 * sigma.sum() * left @ right
    for engine in ("reduced", "ambient"):
        run = md.simulate(polar_grad, **SPIKED, overlap=0.4, eta=0.002, steps=25, engine=engine)
        np.testing.assert_allclose([run.a[-1], run.b[-1]], np.diag(w @ w.T)[:2], rtol=1e-9)


def test_a_nuclear_norm_with_a_default_stays_the_users_setting():
    scaled = md.algorithms.spectral(lambda sigma, norm, nuclear_norm=2: nuclear_norm * sigma)
    np.testing.assert_allclose(
        md.sweep(**RUN | {"algorithm": scaled}).a, md.sweep(**RUN | {"eta": 0.022}).a, rtol=1e-12
    )


def test_a_departure_is_predicted_for_a_rule_that_reads_the_new_norms():
    class Cancelling(md.algorithms.Algorithm):
        """GD, times two ratios that are 1."""

        def rule(self, update, memory):
            g = update.gradient()
            ratio = update.inner(g, update.polar(g)) / update.nuclear_norm(g)
            return update.gradient(update.eta * ratio * update.spectral_norm(g) / update.singular_values(g, 1)[0]), ()

    settings = {"d": 20, "lam": 10, "eta": 0.03, "steps": 100, "departure": True}
    assert md.sweep(Cancelling(), **settings).departure == md.sweep("gd", **settings).departure < 100
