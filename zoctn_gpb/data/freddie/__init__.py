"""Freddie Mac's Single-Family Loan-Level Dataset as the paper's LGD table.

`files` finds each quarter's pair of files, `quarter` reduces it to its defaults, `series` adds mortgage rates and
state figures, and `table` directs that.
"""
