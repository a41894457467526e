"""The box fit: a train of the value function on the whole domain."""
