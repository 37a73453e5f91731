"""The hedging tasks price calls, and move their underlying, by the model of Black and Scholes with no interest."""

import math
from typing import NamedTuple

import numpy as np

# An expired call is priced with this time left, which avoids dividing by zero.
_MIN_YEARS = 1e-14


class Call(NamedTuple):
    """These are a call's price, and its first and second derivatives by the price of the underlying."""

    price: np.ndarray
    delta: np.ndarray
    gamma: np.ndarray


def price_call(spot: np.ndarray, strike: np.ndarray | float, years: np.ndarray | float, sigma: float) -> Call:
    """Price a call that expires in so many `years`, on an underlying whose yearly volatility is `sigma`."""
    from scipy.special import ndtr

    deviation = sigma * np.sqrt(np.maximum(years, _MIN_YEARS))
    d1 = np.log(spot / strike) / deviation + deviation / 2
    delta = ndtr(d1)
    price = spot * delta - strike * ndtr(d1 - deviation)
    density = np.exp(-(d1**2) / 2) / math.sqrt(2 * math.pi)
    return Call(price, delta, density / (spot * deviation))


def next_spot(spot: np.ndarray, deviation: float, rng: np.random.Generator) -> np.ndarray:
    """Draw one step of a geometric Brownian motion with no drift, whose log has this standard `deviation`."""
    return spot * np.exp(deviation * rng.standard_normal(len(spot)) - deviation**2 / 2)
