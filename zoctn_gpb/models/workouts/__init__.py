"""Models that learn from open workouts.

- `model` averages a model of the loss given a workout's length over the distribution of that length.
- `hazard` fits that distribution, as a discrete-time hazard. `fitting` joins the two.
- `immaturity` sizes the shared error of a history in which many workouts are open.
"""
