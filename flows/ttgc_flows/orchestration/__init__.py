"""Run work directly or as Prefect flows, and provide the Prefect server."""
