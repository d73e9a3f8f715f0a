"""The public home of the validators' tests, `evaluation.validation`. Their code is in `zoctn_gpb.validation`."""
