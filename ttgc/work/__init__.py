"""What a fit and those who work for it share: the solver protocol, streaming, progress and settings."""
