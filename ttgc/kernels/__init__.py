"""The compiled plant, its integrator, and small matrix algebra."""
