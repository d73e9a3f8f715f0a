"""Fitting. Both engines take a `task.Task` and return a `task.Fit`, which is plain data.

`objective` is the likelihood of everything but the trees, with the GP integrated out by `laplace`, and
`newton` optimises it. `linear` needs no more. `boosting` alternates it with trees, which `custom` grows by
LightGBM. `native`, the only importer of GPBoost, hands both the trees and the parameters to GPBoost.
"""
