"""The interior-point method under both path solvers. It begins in `interior.py`."""
