"""Distributions of a share in [0, 1], one file for each, under the contracts of `base` and `likelihood`."""

from zoctn_gpb.distributions.base import Distribution
from zoctn_gpb.distributions.beinf import BEINF, BEINFLikelihood
from zoctn_gpb.distributions.censored_beta import CensoredBeta, CensoredBetaLikelihood
from zoctn_gpb.distributions.censored_gamma import CensoredGamma, CensoredGammaLikelihood
from zoctn_gpb.distributions.likelihood import Likelihood
from zoctn_gpb.distributions.quasi_bernoulli import QuasiBernoulli, QuasiBernoulliLikelihood
from zoctn_gpb.distributions.tobit import Tobit, TobitLikelihood
from zoctn_gpb.distributions.zoctn import ZOCTN, ZOCTNLikelihood

LIKELIHOODS: dict[str, Likelihood] = {
    "zoctn": ZOCTNLikelihood(),
    "tobit": TobitLikelihood(),
    "beinf": BEINFLikelihood(),
    "censored_gamma": CensoredGammaLikelihood(),
    "censored_beta": CensoredBetaLikelihood(),
    "quasi_bernoulli": QuasiBernoulliLikelihood(),
}

__all__ = ["BEINF", "ZOCTN", "CensoredBeta", "CensoredGamma", "Distribution", "QuasiBernoulli", "Tobit"]
