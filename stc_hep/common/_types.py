"""Type aliases shared by all layers."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = NDArray[np.intp] | slice
PathType: TypeAlias = str | PathLike[str]
Names: TypeAlias = str | Sequence[str]
