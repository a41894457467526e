"""Controllers for other tools: C and python-control."""
