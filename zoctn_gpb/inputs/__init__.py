"""The contract between fit and predict: what a fit learns of its inputs, and what new loans are checked for.

Start at `encoder`, whose `InputEncoder` holds all that a model remembers and turns new loans into a `Batch` of arrays.

What the encoder holds:

- `schema`: the features together, and their matrix. `column` is one feature, and `spelling` matches its labels.
- `geometry`: coordinates as the points of the GP.
- `clock`: time as the periods of the period effect.
- `workouts`: the lengths of workouts, and their duration bins.

What new loans are checked for:

- `inspection`: gathers the findings on a batch into one warning.
- `feature_checks`: signs of a mistake in a feature, such as other units, placeholders or renamed categories.
- `training_domain`: whether the loans lie where and when the training loans did.

What reads and checks a book before a fit:

- `loans`: the record that holds the arguments of `fit`.
- `dates`: the rules for the dates of default, of a workout's end and of an extract.
- `groups`: which loans share a fate.
- `target`: checks of the losses.
- `incumbent`: the bank's own forecasts.
- `default_features`: the features to use if the user names none.
- `time_varying`: the features that move mostly between periods.
- `realised`: the columns of a table that `realised_lgd` made.
"""
