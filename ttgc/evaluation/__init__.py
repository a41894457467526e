"""Judging a feedback in closed loop: starts, runs, the verdict and margins."""
