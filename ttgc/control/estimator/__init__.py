"""The estimator of the states and the disturbances."""
