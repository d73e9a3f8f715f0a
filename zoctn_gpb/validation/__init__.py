"""Judging forecasts: the validators' `measures` of one model, and the `scoreboard` that compares several."""
