"""Cut a long list of repeated items into batches, without writing it out."""

from collections.abc import Iterator

import numpy as np

from lowrank_rl._types import Ints

BATCH = 2**20
"""The most samples to ask for at once, which bounds working memory."""


def in_batches(ends: Ints, begin: int, end: int) -> Iterator[tuple[slice, int, Ints]]:
    """Cover positions `begin` to `end` of a list in which item i runs up to `ends[i]`.

    Yields:
        The items in a batch, its first position, and how often each item occurs in it.
    """
    for start in range(begin, end, BATCH):
        stop = min(start + BATCH, end)
        first, last = np.searchsorted(ends, [start, stop - 1], side="right").tolist()
        part = slice(first, last + 1)
        yield part, start, np.diff(np.minimum(ends[part], stop), prepend=start)
