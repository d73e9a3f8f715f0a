"""Turn a fitted period effect into plain data for a model file, and back."""

from typing import Any

from scipy import sparse

from zoctn_gpb.inputs.clock import Clock
from zoctn_gpb.models.contract import Stored
from zoctn_gpb.models.period_effect import PeriodEffect, Series
from zoctn_gpb.periods.averaging import Average
from zoctn_gpb.periods.evidence import Evidence
from zoctn_gpb.periods.posterior import History, PeriodPosterior

# These fields of a `PeriodPosterior` are dataclasses that hold only arrays.
_CLASS_BY_FIELD: dict[str, Any] = {"evidence": Evidence, "average": Average, "history": History}
_CSR_ARRAYS = ("data", "indices", "indptr")


def store(effect: PeriodEffect) -> Stored:
    """Return a period effect as plain data."""
    posterior = effect.posterior
    parts = {name: Stored({}, vars(getattr(posterior, name))) for name in _CLASS_BY_FIELD}
    if posterior.in_cells is not None:
        parts["in_cells"] = Stored({}, {name: getattr(posterior.in_cells, name) for name in _CSR_ARRAYS})
    content = {"clock": vars(effect.clock), "series": vars(effect.series)}
    return Stored(content, {}).with_parts(parts)


def _restore_sparse(stored: Stored, n_columns: int) -> sparse.csr_array:
    """Rebuild a sparse matrix from its three CSR arrays, and check that they fit together."""
    data, indices, indptr = (stored.arrays[name] for name in _CSR_ARRAYS)
    matrix = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, n_columns))
    matrix.check_format()
    return matrix


def restore(stored: Stored) -> PeriodEffect:
    """Rebuild a period effect from what `store` returned."""
    fields = {name: field_class(**stored.part(name).arrays) for name, field_class in _CLASS_BY_FIELD.items()}
    in_cells = None
    if "in_cells" in stored.content:
        in_cells = _restore_sparse(stored.part("in_cells"), n_columns=len(fields["evidence"].score))
    series = Series(**{name: tuple(values) for name, values in stored.content["series"].items()})
    return PeriodEffect(Clock(**stored.content["clock"]), series, PeriodPosterior(**fields, in_cells=in_cells))
