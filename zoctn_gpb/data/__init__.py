"""Data in: users' own tables, Freddie Mac's loan-level files, and simulated books."""

from zoctn_gpb.data.predictors import FEATURES
from zoctn_gpb.data.simulated import simulate_book

__all__ = ["FEATURES", "simulate_book"]
