"""From a user's loans to an engine's task, and from the engine's fit to a fitted model.

- `reading` checks and encodes the loans. `data` holds the result, and joins it to a likelihood.
- `loss_sample` chooses which loans train the loss where workouts are open.
- `tree_defaults` has the tree options that follow from a book's size.
- `assembly` turns a fit into a `LatentModel`.
"""
