"""Experiments: grids of fits on one cluster and one store."""
