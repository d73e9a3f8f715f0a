"""Models by name, and from files."""

from itertools import product
from typing import Any

from zoctn_gpb import _archive
from zoctn_gpb._typing import PathArg
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.models import storage
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.boost import FractionalBoost, ZOCTNGPBoost
from zoctn_gpb.models.linear import FractionalLinear

_CLASSES = {kind.__name__: kind for kind in (FractionalBoost, FractionalLinear, ZOCTNGPBoost)}
NAMES = {
    "_".join(filter(None, parts)): parts
    for parts in product(("linear", "boost"), (None, *LIKELIHOODS), (None, "spatial", "spatiotemporal"))
}


def make_model(name: str, **options: Any) -> Any:
    """The estimator of a name: `linear` or `boost`, then a likelihood unless it is ZOC-TN, then any GP.

    Examples
    --------
    >>> make_model("boost_spatiotemporal", n_estimators=300)
    ZOCTNGPBoost(gp='spatiotemporal', n_estimators=300)
    >>> make_model("linear_tobit")
    FractionalLinear(gp=None, likelihood='tobit')
    """
    check_choice("model", name, NAMES)
    family, likelihood, gp = NAMES[name]
    for option in ("likelihood", "gp"):
        if option in options:
            raise InputError(f"The model's name sets {option}, as in 'linear_tobit_spatial'. Leave the option out.")
    kind = (
        FractionalLinear if family == "linear" else ZOCTNGPBoost if likelihood in (None, "zoctn") else FractionalBoost
    )
    model = kind(likelihood or "zoctn", gp=gp, **options)
    model._check_options()
    return model


def from_bytes(data: bytes, what: str) -> Estimator:
    estimator, options, predictor, record = storage.decode(data, what)
    check_choice(f"estimator in {what}:", estimator, _CLASSES)
    model = _CLASSES[estimator](**options)
    model._adopt(predictor, record)
    return model


def load(path: PathArg) -> Any:
    """Read a model that `model.save` wrote. No code in the file is run, and GPBoost is not needed."""
    return from_bytes(_archive.read(path), str(path))
