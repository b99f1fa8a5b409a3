"""The approximation of a long spectrum by `bins`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import VALUES, dimensions
from scipy.special import zeta

import manifold_dyn as md
from manifold_dyn._model.bins import LONGEST_LISTED, bin_starts, power_sums
from manifold_dyn._model.eigenspaces import TeacherSpec, classes_of, power_law

POWER_LAW = {"covariance": "power-law", "exponent": 1.5}
ONE_COLUMN = POWER_LAW | {"m": 1, "init": "gaussian", "teacher_decay": 0, "eta": "0.05/d"}


@pytest.mark.parametrize("exponent", [1.01, 1.5, 4, 20])
def test_power_sums_are_differences_of_hurwitz_zetas(exponent):
    ends = np.array([1, 3, 1000, 5000, 10**6, 10**6 + 10**5, 10**12], float)
    expected = -np.diff(zeta(exponent, np.r_[0, ends] + 1))
    np.testing.assert_allclose(power_sums(np.diff(ends, prepend=0), exponent), expected, rtol=1e-11)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(dimensions(3, 3000), st.integers(3, 80), st.booleans())
def test_there_are_as_many_bins_as_asked_and_the_top_and_the_zeros_stand_alone(d, bins, has_zero):
    values = np.r_[1 / np.arange(1, d), 0 if has_zero else 1 / d]
    starts = bin_starts(values, np.ones(d), bins)
    assert len(starts) == min(d, bins) and starts[:2].tolist() == [0, 1] and (np.diff(starts) > 0).all()
    assert not has_zero or starts[-1] == d - 1


def test_a_bin_takes_the_mean_eigenvalue_and_keeps_the_count_and_the_share():
    q, vector = np.array([8, 5, 4, 3, 2, 1.5, 1.2, 1, 0.5]), np.array([-1, 2, 1, 0, -3, 1, 2, 1, 1])
    groups = slice(0, 1), slice(1, 3), slice(3, 9)  # their ends are 1, 3 and 9
    means = [q[group].mean() for group in groups]
    by_hand = {"spectrum": {"eigenvalues": means, "counts": [1, 2, 6]}}
    by_hand["teacher_vector"] = [(q[group] @ vector[group] ** 2 / q[group].mean()) ** 0.5 for group in groups]
    run = {"eta": 3e-3, "steps": 50}
    binned = md.sweep("gd", spectrum=q, teacher_vector=vector, bins=3, engine=["reduced", "ambient"], **run)
    expected = md.sweep("gd", **by_hand, **run)
    assert binned.exactness.startswith("approximate") and expected.exactness == "path by path"
    np.testing.assert_allclose(binned[VALUES].to_dataarray().T, [expected[VALUES].to_dataarray()] * 2, rtol=1e-10)


@pytest.mark.parametrize("position", [None, 0, 123_456_789])
def test_at_a_huge_d_an_eigenvector_that_is_the_teacher_stays_alone(position):
    d, teacher = 10**9, TeacherSpec(position)
    classes = classes_of(power_law(d, 1.5, teacher, 16), teacher, 16)
    top = d / (zeta(1.5) - zeta(1.5, d + 1))
    index = d if position is None else position + 1
    np.testing.assert_allclose(classes.eigenvalues[:2], top * np.array([index, 1 + (index == 1)]) ** -1.5, rtol=1e-11)
    assert len(classes.counts) == 17 and classes.counts.sum() == d
    assert classes.counts @ classes.eigenvalues == pytest.approx(d, rel=1e-12)


def test_a_power_law_in_pieces_is_the_listed_one():
    run = POWER_LAW | {"teacher_decay": 0.3, "bins": 24, "eta": "0.05/d", "steps": 100}
    grid = md.sweep("gd", d=[LONGEST_LISTED, LONGEST_LISTED + 1], **run)
    np.testing.assert_allclose(*grid[["a", "loss", "mass"]].to_dataarray().T, rtol=1e-4)


def test_a_seeds_run_converges_to_the_unbinned_one():
    exact = md.sweep("gd", d=1e4, **ONE_COLUMN, steps=1000, seed=1)
    error = abs(md.sweep("gd", d=1e4, **ONE_COLUMN, steps=1000, seed=1, bins=[16, 64]).loss / exact.loss - 1)
    assert error[1] < min(0.01, error[0] / 4)


@pytest.mark.parametrize("algorithm", ["gd", "gf"])
def test_the_late_loss_at_a_billion_dimensions_follows_the_law(algorithm):
    clock = {"steps": 100_000, "every": 10_000} if algorithm == "gd" else {"eta": None, "times": [1e-6, 1e-2]}
    run = md.sweep(algorithm, d=1e9, bins=64, **ONE_COLUMN | clock)
    first, decades = (1, 1) if algorithm == "gd" else (0, 4)
    assert np.log10(run.loss[-1] / run.loss[first]) / decades == pytest.approx(-1 / 3, abs=0.01)


def test_the_command_and_a_title_say_that_a_run_is_binned(cli):
    command = "run gd --d 1e9 --covariance power-law --exponent 2 --teacher-decay 0 --bins 8 --eta 1e-11 --steps 5"
    assert "(teacher-block; approximate: the spectrum is binned)" in cli(f"{command} -o run.nc")[1]
    assert "bins = 8" in md.plot.trajectory(md.load("run.nc")).get_suptitle()


@pytest.mark.parametrize(
    ("given", "message"),
    [(POWER_LAW | {"d": 1e12}, "approximate it with bins=128"), ({"d": 9, "lam": 1, "bins": 4}, "only two distinct")],
)
def test_refusals(given, message):
    with pytest.raises(ValueError, match=message):
        md.sweep("gd", **given, eta=1e-3, steps=1)
