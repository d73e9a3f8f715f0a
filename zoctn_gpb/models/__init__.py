"""The estimators. `features` and `geometry` check what users give, and an engine fits it.

What comes back is a `predictor.Predictor`: plain data, which predicts, and which `storage` saves.
"""
