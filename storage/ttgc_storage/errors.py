"""The errors of the storage layer."""


class StoreError(RuntimeError):
    """A store or a result that cannot be read or written."""


class Damaged(Exception):
    """Stored bytes that fail their checks. The message says how."""
