"""Forecast what open defaults will still recover, from their features, their months in default and their flows so far.

- `estimator`: `RecoveryModel`, with `tables` for what it reads and returns, `notes` for what it says, and `storage`
  for its file.
- `accounts`: each default's flows up to any day, and what they say of it.
- `model`: a fitted model as plain data, and its forecasts.
- `recursion`: the fit, which works back over reference dates. `regression` is the step that it repeats.
- `curves`: recovery curves by year of default. `backtest`: forecasts from past dates against what followed.

Amounts are shares of the balance at default. A *value* is an amount discounted to the date of default, and a *net*
value is that of the recoveries less the costs and drawings. So a loan's final LGD is 1 less its final net value.
"""
