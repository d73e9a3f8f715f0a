"""Judging and using models: backtests, tuning, portfolio loss, validators' tests and explanations.

A backtest cuts a `book` into `windows`, has `workers` compute `folds`, keeps them in a `folder`, and returns a
`result`. `backtesting` directs that.
"""
