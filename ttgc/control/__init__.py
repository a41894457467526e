"""Feedback controllers, simulation and C source generation."""
