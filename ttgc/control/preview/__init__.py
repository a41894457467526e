"""What the line knows of the future: the window of the signals, and the controls that are under way."""
