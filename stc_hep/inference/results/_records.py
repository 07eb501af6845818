"""The classes that a saved result may hold. Each enters `RECORDS` when its file is imported."""

from . import _bayesian, _compatibility, _fits, _hypotheses, _masses, _region, _studies  # noqa: F401
from ._base import RECORDS

__all__ = ["RECORDS"]
