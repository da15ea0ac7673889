"""The machine's side of a fit: memory, threads and progress."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    pass


def check_memory(shape: Sequence[int], solver: str, rounds: int) -> None:
    import psutil

    K, n = shape
    needed = 10.0 * K * n**4 if solver == "cvxpy" else 8.0 * K * n**2 * (115 + 2 * rounds)
    if needed > 1e8 and needed > (free := psutil.virtual_memory().available):
        raise MemoryError(
            f"{K} graphs of {n} nodes need about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB "
            "are free. Use fewer nodes or graphs, and solver='admm'."
        )


@functools.cache
def blas() -> Any:
    """Control NumPy's and SciPy's threads, which slow each other many times over."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def progress(label: str, total: int | None = None, delay: float = 3) -> Any:
    """Return a progress bar that appears only after `delay` seconds."""
    from tqdm import tqdm

    return tqdm(desc=label, total=total, delay=delay, leave=False, unit=" steps")
