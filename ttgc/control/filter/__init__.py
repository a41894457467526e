"""The safety filter: the least change of the policy's control that keeps all limits together."""
