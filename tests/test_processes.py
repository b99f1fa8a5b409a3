"""Real processes on one store. The scenarios are those of the script, which runs more kills."""

import check_resilience as resilience
import pytest


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    result = resilience.uninterrupted(tmp_path_factory.mktemp("expected") / "store.zarr")
    assert result.diverged.any() and (result.alignment > 0.9).any()
    return result


@pytest.mark.parametrize("seed", range(3))
def test_sigkill_then_rerun(seed, expected, tmp_path):
    resilience.killed(tmp_path / "store.zarr", expected, seed)


@pytest.mark.parametrize("scenario", resilience.SCENARIOS, ids=lambda scenario: scenario.__name__)
def test_ends_as_the_uninterrupted_sweep(scenario, expected, tmp_path):
    scenario(tmp_path / "store.zarr", expected)
