"""The random forest of the blends that release 0.2.0 saved. Nothing fits one now, but those files still forecast.

`trees` gives a loan's histogram, and `model` moves it by a GP and a period effect.
"""
