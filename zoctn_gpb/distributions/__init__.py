"""Distributions of a share in [0, 1], such as LGD, with point masses at 0 and 1.

The two contracts:

- `base`: `Distribution`, which is what a forecast returns.
- `likelihood`: `Likelihood`, which is a distribution in the form that the fitting engines need.

The families that a user can choose, each with its distribution and its likelihood in one file:

- `zoctn`: the zero-one censored transformed normal, which is the default. `spline` can reshape its interior.
- `tobit`, `beinf`, `censored_gamma`, `censored_beta` and `quasi_bernoulli`.

The distributions that particular models use:

- `probit` and `severity`: the stages of a hurdle. A workout's hazard is a probit too.
- `binned`: a histogram, which can be shifted and widened.
- `composite`: a mixture of forecasts, and a hurdle of three.
- `mixture`: any family, averaged over a normal latent mean.

The numerical methods:

- `quadrature`: the mean, the variance and the CRPS as integrals of the CDF.
- `shared_interior`: a quicker mean, for rows that share the shape of their interior.
- `tails`: the logs of the incomplete gamma and beta functions, with their derivatives.
- `_compiled`: numba's loops over rows. They call the special functions of `_elementary`, which uses `_intrinsics`.
"""

from zoctn_gpb.distributions.base import Distribution
from zoctn_gpb.distributions.beinf import BEINF, BEINFLikelihood
from zoctn_gpb.distributions.censored_beta import CensoredBeta, CensoredBetaLikelihood
from zoctn_gpb.distributions.censored_gamma import CensoredGamma, CensoredGammaLikelihood
from zoctn_gpb.distributions.likelihood import Likelihood
from zoctn_gpb.distributions.quasi_bernoulli import QuasiBernoulli, QuasiBernoulliLikelihood
from zoctn_gpb.distributions.tobit import Tobit, TobitLikelihood
from zoctn_gpb.distributions.zoctn import ZOCTN, ZOCTNLikelihood

# By the name that a model's `likelihood` option takes.
LIKELIHOODS: dict[str, Likelihood] = {
    "zoctn": ZOCTNLikelihood(),
    "tobit": TobitLikelihood(),
    "beinf": BEINFLikelihood(),
    "censored_gamma": CensoredGammaLikelihood(),
    "censored_beta": CensoredBetaLikelihood(),
    "quasi_bernoulli": QuasiBernoulliLikelihood(),
}

__all__ = ["BEINF", "ZOCTN", "CensoredBeta", "CensoredGamma", "Distribution", "QuasiBernoulli", "Tobit"]
