"""Array types shared by every layer."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Points of standard normal space, shape (points, dimension), to one value a point.
PointFunction: TypeAlias = Callable[[Array], Array]
