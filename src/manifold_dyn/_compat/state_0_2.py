"""Translates the keys of a state that release 0.2 saved, which were the paths of its private fields."""

import re
from collections.abc import Sequence

# Each of these fields held a pytree. Its leaves now have numbers, in the order in which they were stored.
_TREES = {
    ".state.weights": "iterate",
    ".state.memory": "optimizer",
    ".state.lost": "compensation",
    ".y": "iterate",
    ".roots": "iterate",
    ".notes.brackets.state": "stages/iterate",
    ".notes.spells.first.state": "targets/first/iterate",
    ".notes.spells.last.state": "targets/last/iterate",
    "weights": "weights",
}
_ARRAYS = {
    ".state.mass": "mass",
    ".state.sample.loss": "minibatch/loss",
    ".state.sample.gradient": "minibatch/gradient",
    ".state.sample.key": "minibatch/key/0",
    ".status": "status",
    ".active": "active",
    ".notes.spells.now.margins": "targets/margins",
    ".notes.spells.now.slopes": "targets/slopes",
    ".notes.spells.held_at_0": "targets/held_at_start",
    ".notes.spells.has_turned": "targets/became_true",
}


def current_keys(keys: Sequence[str], targets: Sequence[str]) -> list[str]:
    """Return today's key for each of a state's keys, given the names of the run's targets in their stored order."""
    if "weights[0]" not in keys:  # every state of 0.2 has it, and no later one does
        return list(keys)
    translated: list[str] = []
    for key in keys:
        if tree := next((new for old, new in _TREES.items() if re.match(re.escape(old) + r"($|[.\[])", key)), None):
            count = sum(earlier.startswith(f"{tree}/") for earlier in translated)
            translated.append(f"{tree}/{count}")
        else:
            translated.append(_array_key(key, targets))
    return translated


def _array_key(key: str, targets: Sequence[str]) -> str:
    if match := re.fullmatch(r"\.stages\['(\w+)'\]|\.notes\.brackets\.(\w+)", key):
        return f"stages/{match[1] or match[2]}"
    if match := re.fullmatch(r"\.spells\[(\d+)\]\.(first|since)", key):
        return f"targets/{targets[int(match[1])]}/{match[2]}"
    if match := re.fullmatch(r"\.notes\.spells\.((first|last)\..+)", key):
        return "targets/" + match[1].replace(".", "/")
    return _ARRAYS[key]
