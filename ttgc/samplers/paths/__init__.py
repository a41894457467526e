"""Whole optimal paths, in compiled code."""
