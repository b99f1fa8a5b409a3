"""Programs written for an earlier release keep working, and what it stored opens whole and goes on."""

import json
import re
import tarfile
from contextlib import nullcontext

import jax
import numpy as np
import pytest
import released
import released_0_2
import xarray as xr
from oracles import DATA, VALUES

import manifold_dyn as md
from manifold_dyn._analysis.agreement import TOLERANCES
from manifold_dyn._model import start
from manifold_dyn._results import compatibility

RECORDS = {name: json.loads((DATA / f"release-{name}" / "record.json").read_text()) for name in ("0.1.0", "0.2.0")}
RECORD, RECORD_0_2 = RECORDS.values()


def unpack(release, folder, name="files"):
    with tarfile.open(DATA / f"release-{release}" / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def files(tmp_path):
    return unpack("0.1.0", tmp_path)


@pytest.fixture
def files_0_2(tmp_path):
    return unpack("0.2.0", tmp_path)


def assert_holds(result, recorded, rtol):
    """A later release may add variables and attributes, but neither drops nor changes one."""
    found = released.contents(result)
    for name, old in recorded["variables"].items():
        new = found["variables"][name]
        assert (new["dims"], new["kind"]) == (old["dims"], old["kind"]), name
        if old["kind"] == "f":
            np.testing.assert_allclose(new["data"], old["data"], rtol=rtol, err_msg=name)
        else:
            assert new["data"] == old["data"], name
    for name, old in recorded["attrs"].items():
        if name == "settings":
            assert json.loads(found["attrs"][name]).items() >= json.loads(old).items()
        elif name in ("optimizers", "schedules") and rtol:
            assert json.loads(found["attrs"][name]).keys() == json.loads(old).keys()
        elif name == "caution" and rtol:  # its wording is no promise
            assert name in found["attrs"]
        elif not rtol or not name.endswith(("_version", "device", "numerics_revision")):
            assert found["attrs"][name] == old, name


def to_rounding(interface):
    """The last digit of a computed default, such as MNIST's rates, depends on the processor."""
    return json.loads(re.sub(r"\d\.\d{13,}(e-\d+)?", lambda x: f"{float(x[0]):.13g}", json.dumps(interface)))


@pytest.mark.parametrize("release", RECORDS)
def test_names_arguments_and_flags_remain(release):
    now, then = to_rounding(released_0_2.interface()), to_rounding(RECORDS[release]["interface"])
    assert now["names"].keys() >= then["names"].keys()
    for name, parameters in then["names"].items():
        # A required argument may gain a default.
        kept = [
            q if q[:2] != p[:2] or "empty" not in p[2] else p
            for p in parameters
            for q in now["names"][name]
            if q[0] == p[0]
        ]
        assert kept == parameters, name
        positional = [p[:2] for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[:2] for p in now["names"][name][: len(positional)]] == positional, name
        added = [p for p in now["names"][name] if p not in parameters]
        assert all("empty" not in default for _, _, default in added), f"{name} has a new required argument"
    for command, flags in then["flags"].items():
        assert now["flags"][command].items() >= flags.items(), command
    assert now["estimate"] == then["estimate"]


@pytest.mark.usefixtures("as_shipped")
@pytest.mark.parametrize("name", released.SWEEPS)
def test_each_kind_of_kernel_as_shipped_gives_the_released_values(name):
    settings, recorded = released.SWEEPS[name], RECORD["sweeps"][name]
    result = md.sweep(**settings)
    if name == "three coordinates":
        # Muon at the rate 0.5 is chaotic. So its two cells are held to how far the last bits of that rate move them.
        nudged = md.sweep(**settings | {"algorithm": "muon", "eta": 0.5 + np.spacing(0.5) * np.arange(16)})
        assert (np.ptp(nudged.a.values, axis=1) > 1e-8 * nudged.a.max("eta")).all()
        for variable in VALUES:
            then, now = np.array(recorded["variables"][variable]["data"])[2, :, 1], nudged[variable].values
            assert (abs(now[:, 0] - then) <= 2 * np.ptp(now, axis=1) + 1e-9 * abs(then)).all(), variable
            result[variable].loc[{"algorithm": "muon", "eta": 0.5}] = then
    assert_holds(result, recorded, 1e-5 if name == "float32" else 1e-9)


def test_building_blocks_give_the_released_values():
    for name, values in released.building_blocks().items():
        np.testing.assert_allclose(values, RECORD["building blocks"][name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RECORDS for name in RECORDS[release]["files"]]
)
def test_a_stored_result_opens_whole(release, name, tmp_path):
    assert_holds(md.load(unpack(release, tmp_path) / name), RECORDS[release]["files"][name], rtol=0)


@pytest.mark.parametrize("name", ["plain", "own", "sampled", "recipes"])
def test_a_half_filled_store_goes_on(name, files):
    path = files / f"{name}.zarr"
    kept = {chunk: chunk.stat().st_mtime_ns for chunk in path.glob("a/c/**/*") if chunk.is_file()}
    assert kept and md.status(path)["pending"] == len(kept)
    with released.recipes():
        assert_holds(md.sweep(**released.half_filled()[name], output=path), RECORD["finished"][name], 1e-9)
    assert_holds(md.load(path), RECORD["finished"][name], 1e-9)
    assert all(chunk.stat().st_mtime_ns == stamp for chunk, stamp in kept.items())


def test_a_store_of_another_table_is_refused_and_that_of_the_same_goes_on(files):
    settings = released.half_filled()["table"] | {"output": files / "table.zarr"}
    with pytest.raises(ValueError, match="holds other values than this call computes"):
        md.sweep(**settings | {"algorithm": released.from_table(1e-3)})
    assert_holds(md.sweep(**settings), RECORD["finished"]["table"], 1e-9)


def test_a_first_digest_counts_only_if_it_missed_nothing(files, monkeypatch):
    monkeypatch.setattr(compatibility, "_MOST_CELLS", 0)  # as if the stores were too large to compute again
    md.sweep(**released.half_filled()["own"], output=files / "own.zarr")
    with pytest.warns(RuntimeWarning, match="nothing shows that 'optax' is the code that began it"):
        md.sweep(**released.half_filled()["table"], output=files / "table.zarr")


def test_a_store_of_stalled_float32_runs_goes_on_with_a_warning(files):
    settings = released.half_filled()["long float32"]
    with pytest.warns(RuntimeWarning, match="begun by release 0.1, in which long float32 runs lost"):
        result = md.sweep(**settings, output=files / "long float32.zarr")
    assert result.a[0] == RECORD["finished"]["long float32"]["variables"]["a"]["data"][0]
    assert result.a[1] == md.sweep(**settings).a[1]


def skip_if_jax_draws_otherwise(name):
    """Folded rows draw from Philox, whose 64-bit numbers JAX has changed since the version that made the record."""
    with jax.enable_x64(True):
        key = jax.random.wrap_key_data(np.array([1, 2], "uint32"), impl="philox4x32")
        if name.startswith("folded") and int(jax.random.bits(key, (1,), "uint64")[0]) != 403316509903061038:
            pytest.skip("this JAX gives a seed other samples on folded rows")


@pytest.mark.parametrize("name", released_0_2.sweeps())
def test_what_0_2_added_gives_the_released_values(name):
    skip_if_jax_draws_otherwise(name)
    assert_holds(md.sweep(**released_0_2.sweeps()[name]), RECORD_0_2["sweeps"][name], 1e-9)


def test_best_and_combine_give_the_released_values():
    for name, result in released_0_2.derived().items():
        assert_holds(result, RECORD_0_2["files"][name], 1e-9)


@pytest.mark.parametrize("name", ["targets", "folded", "own rule"])
def test_a_half_filled_store_of_0_2_goes_on(name, files_0_2):
    skip_if_jax_draws_otherwise(name)
    path = files_0_2 / f"{name}.zarr"
    kept = {chunk: chunk.stat().st_mtime_ns for chunk in path.glob("a/c/**/*") if chunk.is_file()}
    assert kept and md.status(path)["pending"] == len(kept)
    assert_holds(md.sweep(**released_0_2.half_filled()[name], output=path), RECORD_0_2["finished"][name], 1e-9)
    assert all(chunk.stat().st_mtime_ns == stamp for chunk, stamp in kept.items())


def as_of_revision(revision, path):
    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"]["numerics_revision"] = revision
    (path / "zarr.json").write_text(json.dumps(metadata))


CHAOTIC = {"algorithm": "muon", "d": 300, "lam": 2, "eta": [0.001702, 0.002162, 0.002898, 0.03], "steps": 1000}


@pytest.mark.parametrize("revision", [3, 1])
def test_a_half_filled_store_of_chaotic_runs_goes_on_and_keeps_them(revision, tmp_path):
    """These runs forget their start before they turn chaotic. 0.1 did not record whether "muon" had been replaced."""
    path = unpack("0.2.0", tmp_path, "chaotic") / "chaotic.zarr"
    as_of_revision(revision, path)
    stored, fresh = md.load(path).a.values, md.sweep(**CHAOTIC).a.values
    is_kept = np.isfinite(stored)
    assert is_kept.sum() == 2 and (abs(stored - fresh)[is_kept] > TOLERANCES["float64"].run).all()
    with pytest.warns(RuntimeWarning, match="too sensitive to rounding") if revision == 1 else nullcontext():
        finished = md.sweep(**CHAOTIC, output=path)
    np.testing.assert_array_equal(finished.a, np.where(is_kept, stored, fresh))


def test_a_chaotic_run_that_only_a_nudge_of_the_rate_moves_is_not_refused(tmp_path):
    """The stored run forgets a nudge of its start, so only one of its rate shows that rounding explains it."""
    settings = CHAOTIC | {"eta": [0.002162, 0.03]}
    path = unpack("0.2.0", tmp_path, "forgetful") / "forgetful.zarr"
    as_of_revision(1, path)  # so that its cell is computed again
    stored, fresh = md.load(path).a.values, md.sweep(**settings).a.values
    assert abs(stored[0] - fresh[0]) > TOLERANCES["float64"].run
    with pytest.warns(RuntimeWarning, match="too sensitive to rounding"):
        finished = md.sweep(**settings, output=path)
    np.testing.assert_array_equal(finished.a, [stored[0], fresh[1]])


def test_a_store_of_0_2_whose_start_was_drawn_otherwise_is_refused(tmp_path, monkeypatch):
    settings = released.GAUSSIAN | {"algorithm": "gd", "lam": [1, 4], "output": tmp_path / "s.zarr", "chunk_cells": 1}
    md.sweep(**settings, shard=(0, 2))
    as_of_revision(3, tmp_path / "s.zarr")
    monkeypatch.setattr(start, "_STREAMS", start._STREAMS[::-1])  # as if NumPy had changed its generator
    with pytest.raises(ValueError, match="holds other values than this call computes"):
        md.sweep(**settings)


def go_on(name, folder):
    """The rest of a run that 0.2.0 saved."""
    settings = released_0_2.runs()[name]
    if "times" in settings:
        return md.simulate(after=folder / name, times=settings["times"])
    steps = settings["steps"] - released_0_2.first_part(settings)["steps"]
    return md.simulate(settings["algorithm"], after=folder / name, steps=steps)


@pytest.mark.parametrize("name", [name for name in released_0_2.runs() if name != "warm-up run.nc"])
def test_a_state_that_0_2_saved_goes_on_and_gives_its_weights(name, files_0_2):
    skip_if_jax_draws_otherwise(name)
    rtol = 1e-5 if name == "compensated.nc" else 1e-9
    later = go_on(name, files_0_2).isel(step=[-1], missing_dims="ignore")
    assert_holds(later, RECORD_0_2["finished"][name], rtol)
    np.testing.assert_allclose(md.weights(files_0_2 / name)[:3, :2], RECORD_0_2["weights"][name], rtol=rtol)


def test_the_early_stage_times_of_0_2_are_computed_again_or_named(files_0_2):
    later, whole = go_on("warm-up run.nc", files_0_2), md.simulate(**released_0_2.runs()["warm-up run.nc"])
    assert md.load(files_0_2 / "warm-up run.nc").t1 == 0 and later.t1 == whole.t1 > 25

    settings, path = released_0_2.half_filled()["warm-up"], files_0_2 / "warm-up.zarr"
    np.testing.assert_array_equal(md.sweep(**settings, reuse=path).t1, md.sweep(**settings).t1)
    assert md.sweep(**settings | {"stages": False}, reuse=path).reused_cells == 1
    with pytest.warns(RuntimeWarning, match="t1, t2 and t2a are too early"):
        assert md.sweep(**settings, output=path).t1.values.tolist() == [0, whole.t1]

    md.save(md.load(files_0_2 / "warm-up run.nc"), files_0_2 / "run.zarr")
    first = released_0_2.first_part(released_0_2.runs()["warm-up run.nc"])
    with pytest.warns(RuntimeWarning, match="t1, t2 and t2a are too early"):
        md.simulate(**first, output=files_0_2 / "run.zarr")


@pytest.mark.parametrize("schedule", [{"schedule": "linear", "decay_steps": [5, 7]}, {"schedule": lambda k: k != 7}])
def test_a_t1_of_0_2_that_fell_on_a_later_rate_of_0_is_not_reused(schedule):
    settings = released.SMALL | schedule | {"algorithm": "specgd", "steps": 300, "stages": True}
    fresh = md.sweep(**settings)
    as_of_0_2 = fresh.assign_attrs(numerics_revision=3)
    wrong = as_of_0_2.assign(t1=xr.full_like(fresh.t1, 7))
    np.testing.assert_array_equal(md.sweep(**settings, reuse=wrong).t1, fresh.t1)
    assert md.sweep(**settings, reuse=as_of_0_2).reused_cells == fresh.t1.size


def test_a_checkpoint_of_0_2_goes_on_through_later_ones(files_0_2, calls):
    path, calls.most = files_0_2 / "checkpoint.zarr", 3
    with pytest.raises(InterruptedError):
        md.simulate(**released_0_2.CHECKPOINTED, output=path)
    reached = md.load(path).state
    assert calls[0] == 24 < reached[0] and "iterate/0" in reached.layout
    calls.most = None
    assert_holds(md.simulate(**released_0_2.CHECKPOINTED, output=path), RECORD_0_2["finished"]["checkpoint"], 1e-9)
