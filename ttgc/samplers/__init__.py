"""Samplers of the value function and its gradient."""
