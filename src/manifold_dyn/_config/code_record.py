"""Defines `CodeRecord`, the part of a `RunSpec` that stands for the user's code, and the attributes that hold it.

`_results/identity.py` makes the records of a call.
"""

import json
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

# The attributes with the digests of a user's code: algorithms, schedules, and what replaces a built-in by name.
OPTIMIZERS, SCHEDULES, REPLACEMENTS = "optimizers", "schedules", "tabled"
# No setting of a user's can have a name with a hyphen.
OBSERVERS = "observe-code"  # has the fingerprints of the functions in `observe`
USER_CODE = "user-code"  # has the rest of each record
CODE_ATTRS = OPTIMIZERS, REPLACEMENTS, SCHEDULES, OBSERVERS, USER_CODE
COVARIANCE_KEY = REPLACEMENTS, "the covariance"
_NO_DIGEST = "unknown"


class CodeRecord(NamedTuple):
    """What a result keeps of an algorithm, a schedule or an observer of the user's, whose code it cannot store.

    Attributes:
        digest: a hash of all that this very call traced, at its sizes and settings. None if it calls out of JAX,
            and for an observer, whose fingerprints include the call's sizes.
        fingerprints: a hash for each form of the code ("rule", "optimizer", "schedule"), traced at standard sizes and
            settings, so that different calls can be compared. If it needs its own sizes, the key names them too.
        defaults: the algorithm's settings, with the values that they have without a keyword. None if not recorded.
    """

    digest: str | None
    fingerprints: Mapping[str, str | None] = MappingProxyType({})
    defaults: Mapping[str, Any] | None = None

    @property
    def _has_rule(self) -> bool:
        return any(form.startswith("rule") for form in self.fingerprints)

    def has_same_digest(self, other: Self | None) -> bool:
        return other is not None and self.digest is not None and self.digest == other.digest

    def compare_fingerprints(self, other: Self) -> bool | None:
        """Return whether the fingerprints are those of the same code, or None if they cannot tell."""
        mine, theirs = self.fingerprints, other.fingerprints
        if not (mine and theirs):
            return None
        if self._has_rule != other._has_rule:
            return False
        pairs = [(mine[form], theirs[form]) for form in mine.keys() & theirs.keys()]
        if any(first and second and first != second for first, second in pairs):
            return False
        return True if pairs and all(first and second for first, second in pairs) else None


def decode_code(attrs: Mapping[Any, Any]) -> dict[tuple[str, str], CodeRecord]:
    def decoded(name: str) -> dict[str, Any]:
        text = attrs.get(name)
        return json.loads(text) if isinstance(text, str) else {}  # a number is a user's setting of that name

    details = decoded(USER_CODE)
    code = {(OBSERVERS, name): CodeRecord(None, fingerprints) for name, fingerprints in decoded(OBSERVERS).items()}
    for attribute in (OPTIMIZERS, REPLACEMENTS, SCHEDULES):
        for label, text in decoded(attribute).items():
            digest = None if text == _NO_DIGEST else text
            if attribute == SCHEDULES:  # the trace of a schedule depends on no size
                code[attribute, label] = CodeRecord(digest, {"schedule": digest})
            else:
                more = details.get(label, {})
                code[attribute, label] = CodeRecord(digest, more.get("fingerprints", {}), more.get("defaults"))
    return code


def encode_code(code: Mapping[tuple[str, str], CodeRecord]) -> dict[str, str]:
    attrs: dict[str, dict[str, object]] = {}
    for (attribute, label), record in code.items():
        entry = dict(record.fingerprints) if attribute == OBSERVERS else record.digest or _NO_DIGEST
        attrs.setdefault(attribute, {})[label] = entry
        if record.defaults is not None:
            details = {"defaults": dict(record.defaults), "fingerprints": dict(record.fingerprints)}
            attrs.setdefault(USER_CODE, {})[label] = details
    return {name: json.dumps(entries) for name, entries in attrs.items()}
