"""Arrays to arrays: channel names and positions, filters, recipes and montage maps."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
