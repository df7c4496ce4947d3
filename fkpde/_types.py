"""Type names shared by the package."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: One coordinate array per axis. Each has as many dimensions as there are axes, and they broadcast.
Coordinates: TypeAlias = Sequence[Array]

#: First derivatives, keyed by (field, axis). Only those that are needed are present.
Gradient: TypeAlias = dict[tuple[int, int], Array]
