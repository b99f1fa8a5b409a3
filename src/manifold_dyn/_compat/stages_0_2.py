"""Recognises the wrong stage times that releases up to 0.2 stored.

They took an update of rate 0 for the turn of b. So `t1` was 0 after any warm-up, or fell on the end of a decay to 0,
and `t2` and `t2a`, which count from `t1`, could be too early.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Real

EARLY_STAGES = "it was begun by release 0.2 or earlier, whose t1, t2 and t2a are too early after an update of rate 0"
_FIXED_IN_REVISION = 4


def may_have_early_stages(attrs: Mapping[str, Any]) -> bool:
    """Return whether a result with these attributes is from such a release, and can have had an update of rate 0."""
    if attrs.get("numerics_revision", 1) >= _FIXED_IN_REVISION:
        return False
    names = {*json.loads(attrs.get("settings", "{}")), *json.loads(attrs.get("axes", "[]")), *attrs}
    return not names.isdisjoint(("schedule", "optimizers", "tabled"))


def is_early(attrs: Mapping[str, Any], t1: Real[np.ndarray, "*cells"]) -> Bool[np.ndarray, "*cells"]:
    """Flag the values of `t1`, from a result with these attributes, that bear the mark of that fault."""
    return np.isin(t1, (0, attrs.get("decay_steps", 0))) & may_have_early_stages(attrs)
