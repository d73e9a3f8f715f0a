"""Walk-forward backtests: forecast each period from the periods before it, and score the forecasts.

A fold is one model in one test period. `zoctn_gpb.backtest_entry.backtest` goes through these steps.

Read the input
    `settings` groups the arguments. `table` prepares the user's table, and `leaks` looks for target leakage in it.
    `windows` turns time into periods, and `book` says which loans each fold may train on. Without time,
    `cross_validation` puts random folds in the periods' place.
Compute the folds
    `plan` lists the jobs, and `run` has `workers` compute those that are not stored yet: in this process, in others, or
    on a Dask `cluster`. `folds` has the jobs themselves, `baselines` the climatology, the incumbent and scikit-learn's
    regressors, and `search` the random search over hyperparameters.
Store them
    `records` defines what is kept of a run and of a fold, and `folder` writes and reads that.
Report
    `result_tables` lays the folds out as tables, and `judging` gathers the checks of a verdict from those. `result`
    adds the scores, and is what the user gets. `gains` sets a challenger against the incumbent.

`hindcast` is a small backtest that is run only to size the systematic shock of a portfolio simulation.
"""
