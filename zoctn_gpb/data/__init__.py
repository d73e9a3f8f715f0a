"""Data in: users' own tables, Freddie Mac's loan-level files, and simulated books."""

from zoctn_gpb.data.cash_flows import simulate_cash_flows
from zoctn_gpb.data.freddie.table import freddie_table
from zoctn_gpb.data.predictors import FEATURES
from zoctn_gpb.data.reading import read_table
from zoctn_gpb.data.simulated import simulate_book

__all__ = ["FEATURES", "freddie_table", "read_table", "simulate_book", "simulate_cash_flows"]
