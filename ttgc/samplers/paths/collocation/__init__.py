"""Optimal paths in continuous time, by collocation and an interior-point method."""
