"""Give the validators' tests their public home, `evaluation.validation`. Their code is in `zoctn_gpb.validation`."""
