"""Scripts that measure the figures of docs/benchmarks.md. Run one as `python benchmarks/NAME.py [PART ...]`.

Speed and memory: `engine`, `linear`, `backtest`, `files` and `machines`.
Accuracy of forecasts: `real`, `sba`, `stress`, `periods` and `workouts`.
Coverage of intervals and size of tests: `inference`, `portfolio`, `open_bands` and `verdict`.
What the scripts share: `common` (timing and printing), `books` (real data), `hard_books` (simulated data) and `peers`
(other methods).
"""
