"""Waits for another thread in such a way that Ctrl-C still works. Every wait that can last goes through here.

On Windows no signal ends a wait for a lock, with or without a timeout, so a long wait is cut into short ones.
"""

import math
import time
from concurrent.futures import Future, wait
from typing import TypeVar

_Result = TypeVar("_Result")

SLICE_SECONDS = 0.1


def wait_for(future: Future[_Result], seconds: float = math.inf) -> bool:
    """Wait for a future for at most so long, and return whether it is done."""
    deadline = time.monotonic() + seconds
    while not future.done() and (left := deadline - time.monotonic()) > 0:
        wait([future], min(left, SLICE_SECONDS))
    return future.done()


def result_of(future: Future[_Result]) -> _Result:
    """Wait for a future, and return its result or raise its error."""
    wait_for(future)
    return future.result()
