"""Progress bars, which by default show only on a terminal, and only after a second."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, TypeVar

_T = TypeVar("_T")


class _NoBar:
    """A stand-in for a progress bar that shows nothing."""

    total = 0

    def update(self, count: int) -> None:
        pass

    def close(self) -> None:
        pass


def progress_bar(unit: str, total: int = 0, wanted: bool | None = None) -> Any:
    """Return a progress bar with ``total``, ``update`` and ``close``.

    ``wanted`` turns it on or off. If that is None, it shows if standard error is a terminal.
    """
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        return _NoBar()
    from tqdm import tqdm

    return tqdm(total=total, unit=f" {unit}", unit_scale=not total, leave=False, delay=not wanted)


def with_progress(items: Iterable[_T], total: int, unit: str) -> Iterator[_T]:
    """Yield the items, and count them on a progress bar."""
    with closing(progress_bar(unit, total)) as bar:
        for item in items:
            yield item
            bar.update(1)
