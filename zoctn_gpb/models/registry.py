"""The models by name, such as "linear_tobit" or "boost_spatiotemporal".

A name is a family, followed by one of the variants that the family's estimator lists. To add a family, give it a folder
and a line in `FAMILIES`. This module imports no estimator until one is needed, so that `--help` can use it.
"""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from zoctn_gpb.errors import InputError, check_choice


@dataclass(frozen=True)
class Family:
    """A kind of model that can be asked for by name."""

    name: str
    folder: str  # Its estimator is in `models/<folder>/estimator.py`.
    class_name: str
    help: str = ""  # This is what `--help` says of its names, if the family's own is not enough.
    line: str = "-."  # Plots draw its line in this style of matplotlib's.
    colour: str | None = None  # A family without variants may have a colour of its own in plots.

    def estimator_class(self) -> Any:
        """Import the family's estimator, and return its class."""
        return getattr(import_module(f"zoctn_gpb.models.{self.folder}.estimator"), self.class_name)


_ENDINGS = (
    "then a likelihood unless it is ZOC-TN (_tobit, _beinf, _censored_gamma, _censored_beta, _quasi_bernoulli), "
    "then any GP (_spatial, _spatiotemporal)"
)
FAMILIES = (
    Family("linear", "linear", "FractionalLinear", f"linear, {_ENDINGS}", line="--"),
    Family("boost", "boosted", "FractionalBoost", "boost, with the same endings, and also _hurdle", line="-"),
    Family("blend", "blend", "LGDBlend", "blend, which we recommend", line="-", colour="black"),
    Family(
        "scorecard", "scorecard", "LGDScorecard", "scorecard, which is a table of points", line="-", colour="#AA4499"
    ),
)


@dataclass(frozen=True)
class NamedModel:
    """What a name stands for. The likelihood and the GP are None where the name has none."""

    family: Family
    likelihood: str | None
    gp: str | None


@cache
def named_models() -> dict[str, NamedModel]:
    """Return every model that has a name, by that name. This imports the estimators of all families."""
    models = {}
    for family in FAMILIES:
        for likelihood, gp in family.estimator_class().named_variants():
            name = "_".join(word for word in (family.name, likelihood, gp) if word)
            models[name] = NamedModel(family, likelihood, gp)
    return models


def make_model(name: str, **options: Any) -> Any:
    """Return the unfitted estimator of a name.

    Parameters
    ----------
    name : str
        `linear` or `boost`, then a likelihood unless it is ZOC-TN, then any GP. `boost` also takes `hurdle` in the
        likelihood's place. `blend` is `LGDBlend`, and `scorecard` is `LGDScorecard`.
    **options
        Any other options of that estimator.

    Examples
    --------
    >>> make_model("boost_spatiotemporal", n_estimators=300)
    ZOCTNGPBoost(gp='spatiotemporal', n_estimators=300)
    >>> make_model("linear_tobit")
    FractionalLinear(gp=None, likelihood='tobit')
    """
    check_choice("model", name, named_models())
    for option in ("likelihood", "gp"):
        if option in options:
            raise InputError(f"The model's name sets {option}, as in 'linear_tobit_spatial'. Leave the option out.")
    named = named_models()[name]
    model = named.family.estimator_class().of_variant(named.likelihood, named.gp, **options)
    model.check_options()
    return model
