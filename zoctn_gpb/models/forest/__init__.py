"""The random forest of a blend: `fitting` grows and calibrates it, and `model` forecasts with it."""
