"""Grow, edit and evaluate LightGBM trees. Nothing here knows of likelihoods or GPs.

A fitted model keeps its trees as text in LightGBM's format, whichever engine grew them.

- `growing`: bin the features, and grow one tree at a time from the caller's gradients.
- `text`: truncate, rescale, join and inspect trees in their text form.
- `evaluation`: the trees' sum, each row's leaves, and SHAP values.
- `_quickscorer`: QuickScorer, which computes that sum faster on many rows.
- `threads` and `thread_tuner`: cap LightGBM's threads, and choose their number by timing.
- `_compiled`: round gradients, so that the trees do not depend on the number of threads.
"""
