"""Fits on a schedule: their deployment, their folders, and which of them is `latest`."""
