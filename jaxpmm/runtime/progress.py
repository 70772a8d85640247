"""A progress bar for long work, on a terminal or in a notebook, and nowhere else."""

import sys
import time
from collections.abc import Iterator

DELAY = 1.0  # seconds; shorter work shows no bar


def visible() -> bool:
    """Say whether a person is watching."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def steps(total: int, size: int, label: str) -> Iterator[int]:
    """Yield range(0, total, size), with a bar once the loop has run for DELAY seconds."""
    began = time.monotonic()
    bar = None
    try:
        for start in range(0, total, size):
            if bar is None and time.monotonic() - began > DELAY and visible():
                from tqdm import tqdm

                bar = tqdm(total=total, initial=start, desc=label, unit="", unit_scale=True, leave=False)
            yield start
            if bar is not None:
                bar.update(min(size, total - start))
    finally:
        if bar is not None:
            bar.close()
