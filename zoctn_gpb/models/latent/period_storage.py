"""A period effect as plain data, and back."""

from typing import Any

from scipy import sparse

from zoctn_gpb.inputs.clock import Clock
from zoctn_gpb.models.contract import Stored
from zoctn_gpb.models.period_effect import PeriodEffect, Series
from zoctn_gpb.periods.averaging import Average
from zoctn_gpb.periods.evidence import Evidence
from zoctn_gpb.periods.posterior import History, PeriodPosterior

_RECORDS: dict[str, Any] = {"evidence": Evidence, "average": Average, "history": History}
_SPARSE = ("data", "indices", "indptr")


def encode(effect: PeriodEffect) -> Stored:
    posterior = effect.posterior
    parts = {name: Stored({}, vars(getattr(posterior, name))) for name in _RECORDS}
    if posterior.in_cells is not None:
        parts["in_cells"] = Stored({}, {name: getattr(posterior.in_cells, name) for name in _SPARSE})
    return Stored({"clock": vars(effect.clock), "series": vars(effect.series)}, {}).holding(parts)


def decode(stored: Stored) -> PeriodEffect:
    records, in_cells = {name: kind(**stored.part(name).arrays) for name, kind in _RECORDS.items()}, None
    if "in_cells" in stored.content:
        parts = tuple(stored.part("in_cells").arrays[name] for name in _SPARSE)
        in_cells = sparse.csr_array(parts, (len(parts[-1]) - 1, len(records["evidence"].score)))
        in_cells.check_format()
    series = Series(**{name: tuple(values) for name, values in stored.content["series"].items()})
    return PeriodEffect(Clock(**stored.content["clock"]), series, PeriodPosterior(**records, in_cells=in_cells))
