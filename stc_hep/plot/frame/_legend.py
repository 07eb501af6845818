"""Legends that fit their axes and cover no data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from ._canvas import font_size, lay_out

Entries = list[tuple[Any, str]]
"""The entries of a legend, as pairs of a matplotlib artist and its text."""

_WIDEST, _TALLEST = 0.92, 0.42
"""The largest width and height of a legend, as fractions of its axes."""


def legend(
    ax: Axes,
    entries: Sequence[tuple[Any, str]],
    title: str = "",
    *,
    ticks_up_to: float | None = None,
) -> None:
    """Put a legend at the top, and extend the y range until all that is drawn lies below it.

    The y range must already fit the data. Ticks above ``ticks_up_to`` are removed, so that the axis
    of a probability shows none above 1 in the added space.
    """
    lay_out(ax)  # Long tick labels shrink the axes.
    height = _fit(ax, entries, title)
    transform = ax.yaxis.get_transform()
    low, high = transform.transform(np.array(ax.get_ylim()))
    top = low + (high - low) / (0.95 - min(height, 0.65))
    ax.set_ylim(top=transform.inverted().transform(np.array([top]))[0])
    if ticks_up_to is not None:
        _end_ticks(ax, ticks_up_to)


def _fit(ax: Axes, entries: Sequence[tuple[Any, str]], title: str) -> float:
    """Place the legend in the largest font that fits, and return its share of the axes' height."""
    for scale in (0.78, 0.68, 0.58, 0.48):
        for columns in range(min(4, (len(entries) + 3) // 4) or 1, 0, -1):
            box = _place(ax, entries, title, scale * font_size(), columns).get_window_extent()
            if box.width <= _WIDEST * ax.bbox.width:
                break
        if box.width <= _WIDEST * ax.bbox.width and box.height <= _TALLEST * ax.bbox.height:
            break
    return float(box.height / ax.bbox.height)


def _end_ticks(ax: Axes, last: float) -> None:
    """Remove the ticks of the y axis above ``last``."""
    ticks = {minor: np.array(ax.get_yticks(minor=minor)) for minor in (False, True)}
    low, high = ax.get_ylim()
    for minor, places in ticks.items():
        ax.set_yticks(places[(places >= low) & (places <= min(high, last + 1e-9))], minor=minor)


def _place(
    ax: Axes, entries: Sequence[tuple[Any, str]], title: str, size: float, columns: int
) -> Legend:
    made = ax.legend(
        [artist for artist, _ in entries],
        ["entry"] * len(entries),
        loc="upper right",
        ncols=columns,
        title=title or None,
        alignment="left",
        fontsize=size,
        title_fontsize=size,
        columnspacing=1.0,
        labelspacing=0.3,
        handletextpad=0.5,
    )
    # Matplotlib would drop a label that starts with an underscore.
    for text, (_, label) in zip(made.get_texts(), entries, strict=True):
        text.set_text(label)
    made.set_in_layout(False)
    return made
