"""Judging forecasts: the validators' `measures`, the `scoreboard` of several models, and the `verdict` on one."""
