"""The class that `explain` returns. It has a module to itself, so that shap is imported only when it is needed."""

from typing import Any

import numpy as np

from zoctn_gpb._runtime import import_compiled
from zoctn_gpb._typing import Array

_ShapExplanation: Any = import_compiled("shap").Explanation


class Explanation(_ShapExplanation):
    """A `shap.Explanation` with three more attributes, which its slices and copies keep.

    Attributes
    ----------
    units : str
        What the values add up to.
    rows : ndarray
        The explained loans' positions in X.
    extras : tuple of str
        The names of the columns that are no features.
    """

    units: str
    rows: Array
    extras: tuple[str, ...]

    def _adopt(self, derived: Any) -> Any:
        """Give this class and its attributes to a slice or a copy that shap has made, and return that."""
        derived.__class__ = type(self)
        derived.units = self.units
        derived.rows = self.rows
        derived.extras = self.extras
        return derived

    def __copy__(self) -> Any:
        return self._adopt(super().__copy__())

    def __getitem__(self, item: Any) -> Any:
        """Slice as shap does. Where the first index selects loans by position, `rows` is sliced with it."""
        selection = self._adopt(super().__getitem__(item))
        first_index = item[0] if isinstance(item, tuple) else item
        is_by_position = isinstance(first_index, int | np.integer | slice | list | np.ndarray)
        if is_by_position and self._has_axis_of_loans():
            selection.rows = np.asarray(self.rows[first_index])
        return selection

    def _has_axis_of_loans(self) -> bool:
        """Tell whether the first axis runs over the loans. In the explanation of a single loan it does not."""
        return bool(self.rows.shape != () and self.shape[:1] == self.rows.shape)
