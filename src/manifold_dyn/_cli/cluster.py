"""Connects `sweep --dask` to a Dask cluster that is running already."""

import re
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from .._errors import BadValue, cause_of, missing_extra

_CONNECT_SECONDS = 10


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """Yield the executor of the scheduler at this address, and raise the loss of the cluster as a ConnectionError."""
    if not re.fullmatch(r"((tcp|tls|ucx|wss?)://)?[^/@?\s]+:\d+/?", address):
        raise BadValue("--dask must be the address of a scheduler, such as tcp://10.0.0.1:8786, with no user or query")
    try:
        import distributed
    except ImportError:
        raise missing_extra("--dask", "dask") from None
    import jax

    jax.config.update("jax_platforms", "cpu")  # this host's accelerators are for its workers
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (TypeError, ValueError) as error:
        raise BadValue(f"--dask {address!r} is not the address of a scheduler: {cause_of(error)}") from None
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {cause_of(error)}") from None
    with client:
        try:
            yield client.get_executor()
        except (distributed.KilledWorker, distributed.client.ClosedClientError) as error:
            raise ConnectionError(f"the Dask cluster at {address} has failed: {cause_of(error)}") from None
