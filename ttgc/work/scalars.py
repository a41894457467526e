"""Whole numbers, and yes or no, as people type them."""

from decimal import Decimal, InvalidOperation

_ANSWERS = dict.fromkeys(("yes", "true", "on", "1"), True) | dict.fromkeys(("no", "false", "off", "0"), False)
_MOST_DIGITS = 30  # 1e999999999 would fill the memory


def yes_or_no(given: object) -> bool | None:
    return _ANSWERS.get(str(given).strip().lower()) if isinstance(given, str | int) else None


def whole_number(given: object) -> int | None:
    """From 100000, 100_000 or 1e5. None for anything else."""
    try:
        number = Decimal(str(given))
    except InvalidOperation:
        return None
    is_whole = number.is_finite() and number.adjusted() < _MOST_DIGITS and number == number.to_integral_value()
    return int(number) if is_whole else None
