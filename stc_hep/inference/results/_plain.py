"""Results as plain JSON data, for scripts that do not use this package."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._hypotheses import ToyDistribution


def plain_data(value: Any) -> Any:
    """Convert a value to plain JSON data.

    Numbers that are not finite become None, and a distribution of toys is reduced to its counts.
    """
    if isinstance(value, ToyDistribution):
        return {
            "mu": plain_data(value.mu),
            "count": len(value.values),
            "failed": value.failed,
            "fallbacks": value.fallbacks,
        }
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
