"""The estimators, and the fitted models that they hold.

`contract` says what every fitted model gives, and `base` what every estimator does; nothing above this folder needs
more. `latent` is the fitted model of a latent mean, which `boost` and `linear` make by way of `latent_estimator`.
"""
