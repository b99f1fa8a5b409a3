"""A wider grid costs only its new cells."""

import numpy as np
import optax
import pytest
import xarray as xr
from oracles import DATA

import manifold_dyn as md
from manifold_dyn._execution.job import Job

OLD = {"algorithm": ["gd", "muon"], "d": 9, "lam": [1, 3], "eta": np.geomspace(1e-3, 0.1, 4), "steps": 30}
TIED = {"lam": "sqrt(d)", "eta": "k/lam", "steps": "1/eta", "d": [9, 16], "targets": {"up": "a > 0.5"}}
DECAYED = {"algorithm": "gd", "schedule": ["constant", "cosine"]}
SAMPLED = {"algorithm": "gd", "batch": 8, "eta": [1e-3, 2e-3], "engine": "ambient"}


@pytest.fixture
def computed(monkeypatch):
    cells, run = [], Job.run
    monkeypatch.setattr(
        Job,
        "run",
        lambda job, varying, into, *more: cells.append(len(into["status"])) or run(job, varying, into, *more),
    )
    return cells


# The earlier grid, the changes to it, and how many cells the two share.
WIDENINGS = {
    "finer and reordered": ({}, {"eta": np.geomspace(0.1, 1e-3, 7), "lam": [3, 2, 1]}, 16),
    "with a new axis": ({"every": 7, "stages": True}, {"d": [8, 9], "momentum": [0.5, 0.95]}, 24),
    "with an axis less": ({"momentum": [0.5, 0.9]}, {"algorithm": ["specgd", "gd"], "lam": 3, "momentum": None}, 4),
    "with schedules": ({}, {"schedule": ["cosine", "constant"], "floor": 0.1, "warmup": [0, 2]}, 16),
    "tied": (TIED | {"axes": {"k": [0.02, 0.05]}}, {"axes": {"k": [0.01, 0.02]}, "d": [9, 16, 25]}, 4),
    "with seeds": (SAMPLED | {"seed": [0, 1]}, {"seed": [2, 1, 0, 3], "lam": [1, 2]}, 4),
    "on the other engine too": ({"algorithm": "gd"}, {"engine": ["ambient", "reduced"]}, 8),
    "on one of two engines": ({"algorithm": "gd", "engine": ["ambient", "reduced"]}, {"engine": None}, 8),
    "tied to Muon's setting": ({"eta": "0.1*(1-momentum)", "momentum": [0.5, 0.9]}, {"momentum": [0.9, 0.99]}, 4),
    "tied to a decay's setting": (
        DECAYED | {"steps": "decay_steps", "decay_steps": [9, 20]},
        {"decay_steps": [20, 30]},
        16,
    ),
    "with a target that reads one": (DECAYED | {"targets": {"x": "a > floor"}, "floor": [0.1]}, {"floor": [0.5]}, 0),
    "with a default spelt out": (DECAYED, {"floor": [0, 0.1]}, 24),
    "with nothing in common": ({}, {"lam": 2}, 0),
}


@pytest.mark.parametrize("case", WIDENINGS)
def test_only_the_new_cells_are_computed(case, computed, tmp_path):
    before, change, shared = WIDENINGS[case]
    earlier, asked = md.sweep(**OLD | before), OLD | before | change
    expected = md.sweep(**asked)
    for where in ({}, {"output": tmp_path / "new.zarr", "chunk_cells": 5}):
        computed.clear()
        grid = md.sweep(**asked, reuse=earlier, **where)
        assert (grid.reused_cells, sum(computed)) == (shared, grid.a.isel(step=0, missing_dims="ignore").size - shared)
        xr.testing.assert_allclose(grid, expected, rtol=1e-9 if "eta" in change else 0, atol=0)


def test_cells_that_a_store_lacks_are_computed(computed, cli):
    md.sweep(**OLD, output="old.zarr", chunk_cells=2, shard=(0, 2))
    line = "sweep gd muon --d 9 --lam 1,3,5 --eta log:1e-3:0.1:4 --steps 30 --reuse old.zarr"
    assert "8 reused" in cli(line, "--dry-run")[1]
    computed.clear()
    assert "8 cells were reused" in cli(line, "-o", "new.zarr")[1] and sum(computed) == 16
    xr.testing.assert_equal(md.load("new.zarr"), md.sweep(**OLD | {"lam": [1, 3, 5]}))
    assert "a name of its own" in cli(line, "-o", "old.zarr", "--overwrite")[2]


def test_a_result_that_the_user_has_cut_and_joined():
    parts = [md.sweep(**OLD | {"d": d}).isel(lam=0) for d in (9, 12)]
    joined, asked = xr.concat(parts, xr.Variable("d", [9, 12]), data_vars="all").transpose(), OLD | {"d": [12, 20]}
    grid = md.sweep(**asked, reuse=joined)
    assert grid.reused_cells == 8
    xr.testing.assert_equal(grid, md.sweep(**asked))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 31}, "steps is 30 there and 31 here"),
        ({"dtype": "float32"}, "dtype is float64 there"),
        ({"start": (0.1, 0.1, 0.1)}, "start is not set there"),
        ({"schedule": "cosine"}, "schedule is constant there"),
        ({"lam": "d/3"}, None),
        ({"stages": True}, "lacks the variable 't1a'"),
        ({"every": 5}, "the record over step is not set there"),
        ({"targets": {"up": "a > 0.6"}}, "target up is a > 0.5 there"),
    ],
)
def test_another_experiment_is_not_reused(change, message):
    earlier = md.sweep(**OLD, targets={"up": "a > 0.5"})
    if message is None:
        xr.testing.assert_equal(md.sweep(**OLD | change, reuse=earlier), md.sweep(**OLD | change))
        return
    with pytest.raises(ValueError, match=f"no cell of the earlier result can be reused: .*{message}"):
        md.sweep(**OLD | change, reuse=earlier)


def test_what_is_no_sweep_is_refused():
    for earlier, message in (
        (md.sweep(**OLD).isel(lam=[]), "no value of lam is left"),
        (md.simulate("gd", d=9, lam=1, eta=1e-3, steps=30), "not the result of a sweep"),
        (md.sweep(**OLD).expand_dims(trial=[1, 2]), "dimension 'trial'"),
    ):
        with pytest.raises(ValueError, match=message):
            md.sweep(**OLD, reuse=earlier)


def test_a_users_optimizer_must_be_the_same(computed):
    def heavy(beta):
        return OLD | {"algorithm": {"gd": lambda eta: optax.sgd(eta, beta)}, "eta": [1e-3, 2e-3]}

    earlier = md.sweep(**heavy(0.5))
    computed.clear()
    assert md.sweep(**heavy(0.5) | {"lam": [1, 2]}, reuse=earlier).reused_cells == sum(computed) == 2
    with pytest.raises(ValueError, match="holds other values than this call computes.*leave out reuse"):
        md.sweep(**heavy(0.6), reuse=earlier)
    assert md.sweep(**heavy(0.5) | {"algorithm": "gd", "engine": "ambient"}, reuse=earlier).reused_cells == 0


def test_a_store_of_the_first_release():
    earlier = md.load(DATA / "format-1.zarr")
    asked = md.settings_of(earlier)
    grid = md.sweep(**asked | {"lam": [*asked["lam"], 77]}, reuse=earlier)
    assert grid.reused_cells == earlier.t1.size
    xr.testing.assert_equal(grid.sel(lam=earlier.lam).drop_vars("beyond_edge"), earlier)
