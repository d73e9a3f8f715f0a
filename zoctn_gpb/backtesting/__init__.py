"""Forecasting each period from those before it.

`backtest` turns its arguments into `settings`, and the loans into a `book` of `windows`. A `plan` lists the jobs, and
a `run` has `workers` compute those `folds`, with any `search`. Their `records` are kept in a `folder`, and read
through a `result`. `hindcast` is a small backtest that sizes a shock.
"""
