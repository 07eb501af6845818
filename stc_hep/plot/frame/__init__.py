"""What all plots share: their axes, legends and text, and how they are saved.

Start with `_canvas.py`, which makes axes in the CMS style. `_legend.py` places legends where they
cover no data, `_text.py` makes names safe for matplotlib, and `_save.py` writes the files.
`_tlatex.py` translates the titles of ROOT.
"""

from ._canvas import (
    BLUE,
    CURVE_COLOURS,
    GREY,
    INNER_BAND,
    ORANGE,
    OUTER_BAND,
    PURPLE,
    RED,
    Label,
    Target,
    canvas,
    check_colours,
    curve_colours,
    drawing,
    figure_of,
    font_size,
    grid,
    inches,
    name_ticks,
    retitle,
    style_text,
)
from ._legend import Entries, legend
from ._save import check_path, save
from ._text import (
    CRITERIA,
    MU,
    SIGMA,
    axis_title,
    data_text,
    display_names,
    estimate,
    events_title,
    literal,
    matched,
    matched_interval,
    math,
    percent,
    plus_minus,
    poi_text,
    shown_length,
    split_unit,
    symbol,
    with_error,
)
