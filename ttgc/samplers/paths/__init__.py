"""Whole optimal paths, by collocation and an interior-point method, in compiled code."""
