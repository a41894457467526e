"""The paper's experiments. Each module has `prepare`, for one case, and `present`, for the finished sweep."""
