"""Optimal paths of sampled or constrained loops, by multiple shooting and an interior-point method."""
