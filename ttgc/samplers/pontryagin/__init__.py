"""Samples from Pontryagin's boundary value problem, as in the paper."""
