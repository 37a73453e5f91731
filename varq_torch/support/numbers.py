"""Writing numbers so that rounding never changes what they say."""

from decimal import ROUND_FLOOR, Context, Decimal


def in_full(value: float) -> str:
    """Write a number that the user gave with all of its digits, and no more."""
    return repr(float(value)).removesuffix(".0")


def beside(value: float, limit: float) -> str:
    """Write a figure with five digits, or with as many more as show on which side of the `limit` it lies."""
    for digits in range(max(5, len(f"{abs(value):.0f}")), 17):
        text = f"{value:.{digits}g}"
        if (float(text) < limit) == (value < limit) and (float(text) > limit) == (value > limit):
            return text
    return in_full(value)


def at_least(bound: float) -> str:
    """Write a lower bound with five digits or its whole part, rounded down so that it stays one."""
    exact = Decimal(f"{bound:.13g}")  # less the last bits of float64
    last_digit = Decimal(1).scaleb(min(0, exact.adjusted() - 4))
    return in_full(float(exact.quantize(last_digit, ROUND_FLOOR, Context(prec=400))))
