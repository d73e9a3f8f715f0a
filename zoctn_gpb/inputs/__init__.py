"""The contract between fit and predict: what a fit learns of its columns, and what a new batch is checked for.

`column` and `schema` describe the features, and `geometry` the time and the place. `intake` reads a batch by both, and
`inspection` says what looks wrong in it. `target` checks y, and `defaults` chooses features where the user has not.
"""
