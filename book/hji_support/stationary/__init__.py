"""A Bayesian model of stationary signals, and the search for its best fit. See `route`."""
