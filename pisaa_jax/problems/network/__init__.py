"""Learning a Bayesian network from categorical data."""
