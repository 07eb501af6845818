"""Significances and limits from histograms or events: closed forms, asymptotics and fast toys.

The public names are those listed in ``__init__.pyi``. Each is imported on first use, so that a
counting limit never waits for the plotting or ROOT libraries. The names in ``__all__`` of `plot`,
`formulas` and `shapes` are public too. Everything else is internal, and may change in any release.

To read the code, start with `model`, which builds a likelihood, and `inference`, which asks it
questions. ``docs/architecture.md`` shows the whole tree.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
