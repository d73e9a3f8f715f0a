"""What `explain` returns. It is apart, so that shap is imported only when it is needed."""

from typing import Any

import numpy as np

from zoctn_gpb._runtime import import_compiled
from zoctn_gpb._typing import Array

_Base: Any = import_compiled("shap").Explanation


class Explanation(_Base):
    """shap's, whose slices and copies keep their `units`, their `rows` in X, and the `extras` that are no features."""

    units: str
    rows: Array
    extras: tuple[str, ...]

    def _passed_on(self, other: Any) -> Any:
        other.__class__, other.units, other.rows, other.extras = type(self), self.units, self.rows, self.extras
        return other

    def __copy__(self) -> Any:
        return self._passed_on(super().__copy__())

    def __getitem__(self, item: Any) -> Any:
        part, first = self._passed_on(super().__getitem__(item)), item[0] if isinstance(item, tuple) else item
        by_position = isinstance(first, int | np.integer | slice | list | np.ndarray)
        if by_position and self.shape[:1] == self.rows.shape != ():
            part.rows = np.asarray(self.rows[first])
        return part
