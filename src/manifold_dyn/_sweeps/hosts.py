"""Sharing one store between processes. Cells are independent, so hosts never exchange data."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax

from .grid import Block
from .job import Arrays
from .launchers import Rank

if TYPE_CHECKING:
    from .store import Store  # zarr is slow to import

_rank = Rank()


class Share(NamedTuple):
    own: int
    total: int
    helps_others: bool  # goes on with their chunks once its own are done


def share_stores_as(rank: Rank) -> None:
    global _rank
    _rank = rank


def own_share(shard: tuple[int, int] | None) -> Share:
    if shard is not None:
        return Share(*shard, helps_others=False)
    if _rank.total > 1:
        return Share(*_rank, helps_others=True)
    return Share(jax.process_index(), jax.process_count(), helps_others=True)


def missing_blocks(store: "Store", share: Share, done: Callable[[Block, Arrays], None]) -> list[Block]:
    """This process's own chunks that are still to do, damaged ones included. `done` is handed each of the others."""
    missing = []
    for block in store.blocks[share.own :: share.total]:
        if store.is_written(block) and (arrays := store.read_intact(block)) is not None:
            done(block, arrays)
        else:
            missing.append(block)
    return missing


def work_order(store: "Store", share: Share, own: list[Block]) -> Iterator[Block]:
    """Its own chunks, then the others' from their far end: hosts finish together, and outlive one that dies."""
    others = [store.blocks[(share.own + step) % share.total :: share.total] for step in range(1, share.total)]
    for block in own + [block for theirs in others if share.helps_others for block in reversed(theirs)]:
        if not store.is_written(block):
            yield block
