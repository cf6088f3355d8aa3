"""MCMC pieces that know nothing of any model."""
