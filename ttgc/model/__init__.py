"""Control problems: their definition, their checks and their files."""
