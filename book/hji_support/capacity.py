"""Refusing a table that memory cannot hold, before any of it is loaded."""

from __future__ import annotations

import contextlib
from pathlib import Path

NUMBER_BYTES = 8
HEADROOM = 3  # Reading needs at most this many times the table's size.
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")  # Binder and Docker set it. psutil ignores it.


class TooLarge(MemoryError, ValueError):
    """A table does not fit in memory. Like every refusal of an input, this is a `ValueError`."""


def free_memory() -> float:
    """Return the bytes that this process can still take."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # Outside a container, or with no limit.
        free = min(free, int(CONTAINER_LIMIT.read_text()) - used.rss)
    if hasattr(process, "rlimit"):
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - used.vms)
    return max(free, 0)


def check_room(table_bytes: float) -> None:
    """Refuse a table of this size, unless there is room to read it."""
    free = free_memory()
    if HEADROOM * table_bytes > free:
        raise TooLarge(
            f"The table takes about {_size(table_bytes)} of memory, and the limit is "
            f"{_size(free / HEADROOM)}: a third of the {_size(free)} that are free. Keep fewer "
            "rows or nodes, or sum covariances in pieces and pass infer covariances=."
        )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"
