"""Models by name, and from files."""

from itertools import product
from typing import Any

from zoctn_gpb import _archive
from zoctn_gpb._typing import PathArg
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.models.base import from_bytes
from zoctn_gpb.models.blend.estimator import LGDBlend
from zoctn_gpb.models.boosted.estimator import FractionalBoost, ZOCTNGPBoost
from zoctn_gpb.models.linear.estimator import FractionalLinear

NAMES = {
    "_".join(filter(None, parts)): parts
    for parts in product(("linear", "boost"), (None, *LIKELIHOODS), (None, "spatial", "spatiotemporal"))
}
NAMES |= {
    "_".join(filter(None, parts)): parts
    for parts in product(["boost"], ["hurdle"], (None, "spatial", "spatiotemporal"))
}
NAMES["blend"] = ("blend", None, None)


def make_model(name: str, **options: Any) -> Any:
    """The estimator of a name: `linear` or `boost`, then a likelihood unless it is ZOC-TN, then any GP.

    `boost` also takes `hurdle` as its likelihood. `blend` is `LGDBlend`.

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
    if family == "blend":
        blend = LGDBlend(**options)
        blend.check_options()
        return blend
    kind: Any = FractionalLinear
    if family == "boost":
        kind = ZOCTNGPBoost if likelihood in (None, "zoctn") else FractionalBoost
    model = kind(likelihood or "zoctn", gp=gp, **options)
    model.check_options()
    return model


def load(path: PathArg) -> Any:
    """Read a model that `model.save` wrote. No code in the file is run, and GPBoost is not needed."""
    return from_bytes(_archive.read(path), str(path))
