"""The closed-loop fit: imitation of optimal paths, in rounds."""
