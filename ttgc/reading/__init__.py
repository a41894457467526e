"""Users' text to objects: expressions, problem files and CSV files."""
