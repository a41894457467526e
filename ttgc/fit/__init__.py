"""Fitting a tensor train to values and gradients."""
