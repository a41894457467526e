"""Expressions: tracing, tapes and their machine code."""
