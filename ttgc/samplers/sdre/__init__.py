"""Samples from the state-dependent Riccati equation."""
