"""A whole book's loss: joint draws in `simulation`, the `shock` that all its loans share, and `scenarios`."""
