"""The vocabulary of results, shared by every layer."""

from enum import IntEnum

import numpy as np

FORMAT_VERSION = 1
DIVERGENCE_MASS = 1e12
OBSERVABLES = ("a", "b", "c", "mass", "loss", "alignment")
STAGES = ("t1a", "t1", "t2a", "t2")


class Status(IntEnum):
    """Stored in results: a code never changes its meaning."""

    FINISHED = 0
    DIVERGED = 1
    FAILED = 2
    PENDING = 3


STATUS_ATTRS = {
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


def count_status(status: np.ndarray) -> dict[str, int]:
    return {code.name.lower(): int(np.count_nonzero(status == int(code))) for code in Status}
