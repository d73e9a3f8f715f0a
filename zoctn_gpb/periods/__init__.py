"""A period effect: ``level + series . slopes + cycle(period)``, where the cycle is autoregressive.

`evidence` holds what the loans say of those terms, with any GP integrated out. `averaging` weighs the kinds of cycle
and the sets of series that could have produced it. `posterior` is the result, for any periods.
"""
