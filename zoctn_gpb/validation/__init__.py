"""Judge forecasts against realised losses.

The tables that bank validators ask for, which `zoctn_gpb.evaluation.validation` makes public:

- `measures`: accuracy, ranking power, calibration by decile, and tests of the predictive distribution.
- `ecb`: the ECB's back-test, contingency table and generalised AUC.
- `tables`: all of those at once.

The comparison of several models, and the verdict on a single one:

- `noise`: standard errors of a mean over a few autocorrelated periods.
- `scoreboard`: a backtest's mean scores, and the differences between its models.
- `checks`: the checks that need only each loan's forecast and loss.
- `stability`: the check of drift, by the population stability index.
- `verdict`: the checks of whole periods, the table of all checks, and its headline.
"""
