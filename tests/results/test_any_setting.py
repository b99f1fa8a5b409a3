"""Whatever setting differs between two calls, `reuse`, resuming and `combine` give a fresh sweep's values, or refuse.

The cases are generated from the list of settings. A new number, choice, option or flag is covered as it is; a new
compound one fails here until `EXAMPLES` has values for it.
"""

import itertools
import random
from contextlib import suppress

import pytest
import xarray as xr

import manifold_dyn as md
from manifold_dyn._config.keywords import TEXT_AXES, all_fields
from manifold_dyn._config.parse import parse_sweep
from manifold_dyn._execution.plan import Plan
from manifold_dyn._fields import ChoiceField, FlagField, NumberField, OptionField, fields_of
from manifold_dyn.algorithms._named import BUILT_IN

STEPS = {"algorithm": "gd", "d": 9, "eta": 0.01, "steps": 30, "stages": True}
# Each setting is tried in the first of these calls that accepts it.
CALLS = [
    STEPS | {"lam": 2},
    STEPS | {"lam": 2, "schedule": "wsd"},
    STEPS | {"lam": 2, "rank": 3},
    STEPS | {"lam": 2, "tail": 10},
    STEPS | {"covariance": "power-law", "exponent": 1},
    STEPS | {"d": None, "spectrum": [1, 2, 3]},
    *(STEPS | {"lam": 2, "algorithm": name} for name in BUILT_IN),
    *({"algorithm": name, "d": 9, "lam": 2, "times": 0.3} for name in reversed(BUILT_IN)),
]
NUMBERS = [1e-3, 0.02, 0.3, 0.6]
WHOLE_NUMBERS = [2, 3, 4, 10, 12, 20]
EXAMPLES = {
    "max_steps": [500, 1000],  # fewer would fail the solver
    "covariance": ["spiked", "power-law"],
    "spectrum": [[1, 2, 3], [1, 2, 4]],
    "teacher_vector": [[1, 2, 3], [1, 2, -4]],
    "start": [(0.1, 0.01, 0.01), (0.1, 0.02, 0.01)],
    "times": [0.2, 0.4],
    "every": [10, 15],
    "targets": [{"up": "a > 0.002"}, {"up": "a > 0.003"}],
    "observe": [["gradient_norm"], ["gradient_norm", "nuclear_rank"]],
    "axes": [{"k": 0.01}, {"k": 0.02}],
}


def with_setting(call, name, value):
    """Return the call with this value, and with what must go with it."""
    call = call | {name: value}
    if name == "covariance" and value == "power-law":
        return call | {"lam": None, "exponent": 1}
    return call | {"eta": "k"} if name == "axes" and value else call


def is_accepted(call):
    settings = dict(call)
    algorithm, stages, every = (settings.pop(name, None) for name in ("algorithm", "stages", "every"))
    try:
        Plan(parse_sweep(algorithm, settings, stages=bool(stages), every=every, grid=True))
    except (ValueError, TypeError):
        return False
    return True


def candidates(name):
    field = all_fields()[name]
    if name in EXAMPLES:
        return EXAMPLES[name]
    if isinstance(field, NumberField):
        numbers = list(WHOLE_NUMBERS if field.whole else NUMBERS)
        random.Random(name).shuffle(numbers)
        return numbers
    assert isinstance(field, ChoiceField | OptionField | FlagField), f"give {name} two values in EXAMPLES"
    return [True, False] if isinstance(field, FlagField) else list(field.options)


def call_and_values(name):
    """Return a call that accepts the setting, and two values for it."""
    for call in CALLS:
        accepted = (value for value in candidates(name) if is_accepted(with_setting(call, name, value)))
        if len(values := list(itertools.islice(accepted, 2))) == 2:
            return call, values
    pytest.fail(f"no call in CALLS accepts two values of {name}")


def assert_same_cells(found, fresh):
    """Each cell that is not pending has the fresh sweep's values."""
    computed = found.status != 3
    assert computed.any() and set(found) == set(fresh)
    for name in fresh:
        xr.testing.assert_allclose(
            *(x[name].astype(float).where(computed).reset_coords(drop=True) for x in (found, fresh)), rtol=1e-9, atol=0
        )


def is_an_algorithms(name):
    return any(name in fields_of(x) for x in BUILT_IN.values() if isinstance(x, md.algorithms.Algorithm))


@pytest.mark.parametrize(
    ("name", "is_labelled"),
    [(name, False) for name in all_fields()] + [(name, True) for name in all_fields() if is_an_algorithms(name)],
)
def test_a_changed_setting_is_respected_or_refused(name, is_labelled, tmp_path):
    call, (first, second) = call_and_values(name)
    if is_labelled:
        call = call | {"algorithm": {"mine": BUILT_IN[call["algorithm"]]}}
    can_be_axis = name in TEXT_AXES or isinstance(all_fields()[name], NumberField)
    values = {"first": first, "second": second, "default": None, "axis": [first, second] if can_be_axis else first}
    calls = {key: with_setting(call, name, value) for key, value in values.items()}
    if not is_accepted(calls["default"]):  # it is required
        del calls["default"]
    fresh = {key: md.sweep(**each, output=tmp_path / f"{key}.zarr") for key, each in calls.items()}

    for earlier, later in itertools.permutations(calls, 2):
        results = []
        with suppress(ValueError):
            results.append(md.sweep(**calls[later], reuse=fresh[earlier]))
        with suppress(ValueError):
            results.append(md.sweep(**calls[later], output=tmp_path / f"{earlier}.zarr"))
        for result in results:
            assert not (result.status == 3).any()
            assert_same_cells(result, fresh[later])
        try:
            combined = md.combine([fresh[earlier], fresh[later]])
        except ValueError:
            continue
        assert_same_cells(combined, md.sweep(**md.settings_of(combined) | {"algorithm": call["algorithm"]}))

    # Refusing everything would pass so far.
    if can_be_axis:
        assert md.sweep(**calls["axis"], reuse=fresh["first"]).reused_cells >= 1
        assert not (md.combine([fresh["first"], fresh["second"]]).status == 3).any()
    assert md.sweep(**calls["first"], reuse=fresh["first"]).reused_cells == 1
