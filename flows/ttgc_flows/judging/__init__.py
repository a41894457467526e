"""Try a problem before its fit, and a controller after it."""
