"""Keep all threads busy, whether the work is one long record or very many short ones."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import TypeVar

from ecgarc.parallel import ordered_map
from ecgarc.unpacking.copies import Outcome

Item = TypeVar("Item")

# Work over this share of a thread's would keep the others waiting at the end.
THREAD_SHARE = 0.1
# An item under this has too few blocks to share among threads.
LEAST_SHARED_BYTES = 1 << 20
# An item over this takes seconds, and Ctrl-C has to wait for what a thread has begun.
MOST_UNSHARED_BYTES = 64 << 20
# A batch of small items is fetched together, and so is held in memory.
BATCH_BYTES = 16 << 20


def spread(
    items: Iterable[tuple[Item, int]],
    total: int,
    work: Callable[[list[tuple[Item, int]], int], Outcome],
    jobs: int,
) -> Outcome:
    """Call `work(batch, threads)`: batches of small items side by side, then each large one on all threads.

    Each item comes with its size, and `total` is the sum of the sizes.
    """
    large: list[tuple[Item, int]] = []
    batches = _batches(items, total, jobs, large)
    outcome = Outcome()
    with closing(ordered_map(lambda batch: work(batch, 1), batches, jobs)) as results:
        for result in results:
            outcome.add(result)
    for item in large:
        outcome.add(work([item], jobs))
    return outcome


def _batches(
    items: Iterable[tuple[Item, int]], total: int, jobs: int, large: list[tuple[Item, int]]
) -> Iterator[list[tuple[Item, int]]]:
    """Batches shrink with the work that is left, so that the threads end together. Large items are set aside."""
    share = min(THREAD_SHARE * total / jobs, MOST_UNSHARED_BYTES)
    batch, held, left = [], 0, total
    for item, size in items:
        left -= size
        if size == total or size > max(share, LEAST_SHARED_BYTES):
            large.append((item, size))
            continue
        batch.append((item, size))
        held += size
        if held >= min(share, BATCH_BYTES, max(THREAD_SHARE * left / jobs, LEAST_SHARED_BYTES)):
            yield batch
            batch, held = [], 0
    if batch:
        yield batch
