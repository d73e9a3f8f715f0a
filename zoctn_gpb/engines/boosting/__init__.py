"""Gradient boosting under a fractional likelihood, with a GP and a period effect beside the trees.

Start at `ensemble`, which models call, and then read `loop`.

Whole fits:

- `ensemble`: a fit with a given number of rounds, or with the number that held-out rows choose.
- `early_stopping`: the search for that number, on one fold or several.
- `warm_start`: what the fit on all rows takes over from that search.
- `spread_correction`: the widening of the in-sample spread by what held-out rows show.
- `scale_trees`: a second set of trees, for log sigma.

One run, round by round:

- `context`: what runs on the same rows share, such as the fit before any tree and the binned data.
- `loop`: the rounds, which both engines have in common.
- `lightgbm_backend` and `gpboost_backend`: how the custom engine and the native engine grow a tree.
- `working_response`: the IRLS approximation of the likelihood, to which the trees and the GP are fitted.
- `schedule`: when that approximation and the parameters are renewed.
- `_compiled`: the loops over all rows that follow every tree.

Short cuts for large books:

- `subsampled_objective`: rough estimates of the parameters from a subsample.
- `cell_merging`: one GP value for loans that lie close together.

Throughout, `eta` is the linear predictor: the sum of the intercept, the trees, the GP and the period effect. `x` is the
vector of all parameters but the trees, in the order of `likelihood.layout.Layout`. `theta` is the likelihood's part of
it, with the log spread first. `mode` is the GP's posterior mode, and is None without a GP.
"""
