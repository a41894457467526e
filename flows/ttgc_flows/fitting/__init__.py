"""One fit from end to end, with its stores, its cluster and its summary."""
