"""Learns the noise and the priors, around the solver."""
