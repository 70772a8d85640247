"""The variance of a mean of draws that came from Markov chains."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

CLEAR = 2.0  # standard errors from zero, beyond which a correlation is taken to be real
MOST_LAGS = 64
LONG_CHAIN = 16  # draws; a longer chain gives a quarter of its lags, since the rest are mostly noise
NEAR_PARENT = 3  # the first third of a chain holds nearly all of its correlation with its siblings
LEAST_SHARE = 0.25  # of the variance under independence; negative correlations that claim less are noise


class Chains(NamedTuple):
    """Draw i is step i // number of chain i % number. The chains of one family, i % families, began at one state."""

    number: int
    families: int


def variance_of_mean(deviations: Float[np.ndarray, "*rows draws"], chains: Chains | None) -> np.ndarray:
    """Estimate the variance of each row's mean, from the row less that mean.

    It is the sum of the products of all pairs of draws that may be correlated, over M (M - 1). Each draw pairs with
    itself. Other pairs are counted only in a row that shows some correlation, since elsewhere they only add noise.
    """
    m = deviations.shape[-1]
    squares = _dot(deviations, deviations)
    total = squares
    if chains is not None:
        in_chain, is_serial = _within_chains(deviations, chains, squares / m)
        in_family, is_related = _between_siblings(deviations, chains, squares / m)
        others = np.where(is_serial | is_related, in_chain + in_family, 0)
        total = np.maximum(squares + others, LEAST_SHARE * squares)
    return np.asarray(total / (m * (m - 1)))


def _within_chains(deviations: np.ndarray, chains: Chains, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the products of two draws of one chain, and say whether successive draws are clearly correlated.

    If the first k lags are all clear of zero, the sum takes 2 k lags (Politis 2003), and always the first.
    """
    m = deviations.shape[-1]
    length = math.ceil(m / chains.number)
    lags = min(length - 1, max(LONG_CHAIN, length // 4), MOST_LAGS)
    total = np.zeros(variance.shape)
    clear_lags = np.zeros(variance.shape, int)
    for lag in range(1, lags + 1):
        wanted = lag <= np.maximum(2 * clear_lags, 1)
        if not wanted.any():
            break
        apart = lag * chains.number
        products = _dot(deviations[..., apart:], deviations[..., :-apart])
        total = total + np.where(wanted, 2 * products, 0)
        is_clear = np.abs(products) > CLEAR * variance * math.sqrt(m - apart)
        clear_lags = clear_lags + (is_clear & (clear_lags == lag - 1))
    return total, clear_lags > 0


def _between_siblings(deviations: np.ndarray, chains: Chains, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the products of early draws of two chains of one family, and say whether that sum is clearly positive."""
    if chains.number == chains.families:
        return np.zeros(variance.shape), np.zeros(variance.shape, bool)
    m = deviations.shape[-1]
    steps = math.ceil(m / chains.number / NEAR_PARENT)
    early = deviations[..., : steps * chains.number]

    def between(values: np.ndarray) -> np.ndarray:
        by_chain = _sums_in_turn(values, chains.number)
        by_family = _sums_in_turn(by_chain, chains.families)
        return _dot(by_family, by_family) - _dot(by_chain, by_chain)

    products = between(early)
    pairs = between(np.ones(early.shape[-1]))  # each is counted in both orders
    return products, products > CLEAR * variance * np.sqrt(2 * pairs)


def _sums_in_turn(values: np.ndarray, groups: int) -> np.ndarray:
    """Sum the values of each group, where value i is in group i % groups."""
    rounds, left = divmod(values.shape[-1], groups)
    sums = values[..., : rounds * groups].reshape(*values.shape[:-1], rounds, groups).sum(-2)
    sums[..., :left] += values[..., rounds * groups :]
    return np.asarray(sums)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...u,...u->...", left, right))
