"""Cells into batches, steps into calls, and seeds side by side."""

import numpy as np
import pytest
import xarray as xr
from helpers import needs_native, planned
from hypothesis import given, settings
from hypothesis import strategies as st

import manifold_dyn as md
from manifold_dyn._backends import batching, xla
from manifold_dyn._backends.batching import Cells, Machine
from manifold_dyn._config.parse import parse_sweep
from manifold_dyn._execution.devices import local_machine
from manifold_dyn._execution.plan import Plan
from manifold_dyn._integrate.program import Capabilities, Cost

COSTS = [Cost(1e-5, numbers, 99, shared) for numbers in (20, 900) for shared in (0, 50)]


@settings(max_examples=300)
@given(
    cost=st.sampled_from(COSTS),
    vectorisable=st.sampled_from([True, True, True, False]),
    platform=st.sampled_from(["cpu", "gpu"]),
    devices=st.integers(1, 4),
    seeds=st.integers(0, 70),
    each=st.integers(1, 150),
    most=st.integers(2, 500),
)
def test_each_cell_gets_one_lane_beside_cells_of_its_seed(cost, vectorisable, platform, devices, seeds, each, most):
    cells, machine = Cells(each * max(1, seeds), seeds), Machine((None,) * devices, platform, 2, 0)
    can = Capabilities(vectorisable=vectorisable)
    if platform == "cpu":
        chosen = xla.cpu_layout(cost, can, cells, machine, most, lambda lanes: lanes.width <= most)
    else:
        chosen = batching.widest_layout(cells, devices, lambda lanes: vectorisable and lanes.width <= most)
    assert chosen.lanes.width <= max(most, 16) and chosen.tiles % devices == 0
    seen = []
    for batch in chosen.batches(cells):
        order, active, picked = chosen.places(len(batch), devices)
        in_lanes = np.array(batch)[order]
        assert len(in_lanes) == chosen.total_lanes and active.sum() == len(batch) and active[picked].all()
        assert not seeds or not np.ptp((in_lanes // each).reshape(-1, chosen.lanes.per_seed), axis=1).any()
        assert in_lanes[picked].tolist() == list(batch)
        seen += batch
    assert sorted(seen) == list(range(cells.total))


@pytest.mark.parametrize("total", [513 * 512, 1025 * 1024, 5000])
def test_an_accelerator_pads_a_grid_by_little(total):
    chosen = batching.widest_layout(Cells(total), 1, lambda lanes: True, width_unit=64)
    assert chosen.total_lanes % 64 == 0 and chosen.total_lanes * len(list(chosen.batches(Cells(total)))) < 1.08 * total


def test_an_accelerator_takes_64_seeds_in_one_tile():
    chosen = batching.widest_layout(Cells(640, 64), 1, lambda lanes: True)
    assert (chosen.tiles, chosen.lanes.seeds, chosen.lanes.per_seed) == (1, 64, 10)


@settings(max_examples=300)
@given(steps=st.integers(0, 9000), every=st.integers(0, 700), span=st.integers(60, 5000), most=st.integers(60, 999))
def test_calls_of_fixed_blocks_reach_every_save_point_and_seldom_wait(steps, every, span, most):
    save_at = np.r_[np.arange(0, steps if every else 0, every or 1), steps]
    position, recorded, waits = 0, [], 0
    for stops, records, runner in xla.cut_into_fixed_blocks(save_at, span, most, 60, 1):
        assert stops[0] == position and len(stops) <= most + 1 and np.ptp(stops) <= 2 * span
        assert np.diff(stops).max() <= runner.steps if runner.spans_interval else runner.steps % 2 == 0
        waits += 1 if runner.spans_interval else 1 + (np.ceil(np.diff(stops) / runner.steps) + 1).sum()
        position, recorded = stops[-1], [*recorded, *stops[1 : records + 1]]
    assert recorded == save_at.tolist() and waits <= steps / 25 + 5


SEEDED = {
    "small matrices": {"engine": "ambient", "d": 8},
    "a tile each": {"engine": "ambient", "d": 20},
    "a draw each": {"engine": "ambient", "d": 12, "batch": 16},
    "five cells to a draw": {"engine": "ambient", "d": 12, "batch": 16, "eta": np.linspace(1e-3, 5e-3, 5)},
}


@pytest.mark.parametrize("case", SEEDED)
def test_seeds_share_a_job_and_each_keeps_its_own_run(case):
    fixed = {"m": 4, "init": "gaussian", "lam": 3, "eta": [1e-3, 2e-3], "steps": 20} | SEEDED[case]
    seeds = [7, 0, 2**32 - 1, *range(10, 26)]
    assert len(Plan(parse_sweep("gd", fixed | {"seed": seeds}, stages=False, every=None, grid=True)).groups) == 1
    together = md.sweep("gd", **fixed, seed=seeds)
    assert len(np.unique(together.a)) == together.a.size
    for seed in (7, 2**32 - 1, 25):
        xr.testing.assert_equal(together.sel(seed=seed, drop=True), md.sweep("gd", **fixed, seed=seed))


@needs_native
@pytest.mark.parametrize(
    ("axes", "batches"),
    [
        ({"eta": np.linspace(1e-4, 1e-3, 64)}, 1),  # too brief to share
        ({"eta": np.linspace(1e-4, 1e-3, 2**16)}, 4),
        ({"eta": np.linspace(1e-4, 1e-3, 2**20), "steps": 10_000}, 16),
        ({"eta": np.linspace(1e-4, 1e-3, 2**14), "ns_steps": [1, 2, 3, 4], "algorithm": "muon", "steps": 100}, 1),
    ],
)
def test_native_batches_fill_four_cores_and_are_no_shorter_than_that_needs(axes, batches):
    machine = local_machine()._replace(workers=4)
    group = planned(**{"algorithm": "gd", "d": 300, "lam": 1, "steps": 1000} | axes, machine=machine).groups[0]
    assert len(list(group.job.batch_plan(group.by_seed, machine).batches())) == batches


def test_estimate_gives_the_bytes_of_a_batch_and_still_unpacks():
    estimate = md.estimate("gd", d=300, lam=np.arange(2048), eta=1e-3, steps=1000, every=10)
    assert len(estimate) == 8 and 0.9 < estimate.device_bytes / estimate.result_bytes < 1.2
