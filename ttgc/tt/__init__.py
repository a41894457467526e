"""Bases, the functional tensor train and its compiled evaluation."""
