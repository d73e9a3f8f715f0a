"""The log-likelihood of everything but the trees, its derivatives, and the optimiser that maximises it.

Start with `objective`. The modules, each of which imports only those above it:

- `layout` names the parts of the parameter vector x.
- `row_terms` evaluates the rows' log densities and their derivatives, in blocks.
- `chain_rule` turns those derivatives into derivatives in x.
- `laplace` holds the GP's cells, finds the GP's mode, and integrates the GP out by the Laplace approximation.
- `laplace_derivatives` gives that approximation's gradient and information.
- `objective` joins these, and adds bounds and priors.
- `newton` maximises an objective within its bounds.

The notation is the same throughout:

- `eta` is a row's linear predictor. Its latent mean is ``offset + slope * eta``, by the likelihood's link, and for
  ZOC-TN the two are equal.
- `theta` holds the likelihood's parameters, unconstrained. The first is the log of the spread: sigma, or what another
  likelihood has in its place. `log_sigma_offsets` holds the rows' offsets to that log.
- A score is a first derivative of a log-likelihood. A curvature is minus the second derivative in eta, and an
  information matrix is minus a Hessian.
- A cell is a distinct point in space, or in space and time. All rows of a cell share one value of the GP.
"""
