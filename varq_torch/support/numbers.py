"""These functions write numbers so that rounding never changes what they say."""

from decimal import ROUND_FLOOR, Context, Decimal


def format_exact(value: float) -> str:
    """Write a number that the user gave with all of its digits, and no more."""
    return repr(float(value)).removesuffix(".0")


def format_near_limit(value: float, limit: float) -> str:
    """Write a number with five digits, or with as many more as show on which side of the `limit` it lies."""
    whole_digits = len(f"{abs(value):.0f}")
    for digits in range(max(5, whole_digits), 17):
        text = f"{value:.{digits}g}"
        rounded = float(text)
        if (rounded < limit) == (value < limit) and (rounded > limit) == (value > limit):
            return text
    return format_exact(value)


def format_lower_bound(bound: float) -> str:
    """Write a lower bound with five digits or its whole part, rounded down so that it remains a lower bound."""
    exact = Decimal(f"{bound:.13g}")  # This drops the rounding error in the last bits of a float64.
    last_digit = Decimal(1).scaleb(min(0, exact.adjusted() - 4))
    rounded_down = exact.quantize(last_digit, ROUND_FLOOR, Context(prec=400))
    return format_exact(float(rounded_down))
