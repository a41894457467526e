"""The estimator and the back-offs from limits, chosen by running the whole line."""
