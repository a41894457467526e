"""Control problems: their definition and their checks."""
