"""Stationary laws and potentials in rational arithmetic, which shares no code with ours."""

from fractions import Fraction

import numpy as np

exactly = np.vectorize(Fraction, otypes=[object])


def _solved(matrix, right):
    rows = np.column_stack([matrix, right])
    for column in range(len(rows)):
        pivot = column + np.flatnonzero(rows[column:, column])[0]
        rows[[column, pivot]] = rows[[pivot, column]]
        rows[column] /= Fraction(rows[column, column])
        for other in np.flatnonzero(rows[:, column]):
            if other != column:
                rows[other] -= rows[other, column] * rows[column]
    return rows[:, -1]


def generator_of(rates):
    return rates - np.diag(rates.sum(axis=1))


def stationary(rates):
    """Of dense rates, with one recurrent class."""
    balance = generator_of(exactly(rates)).T
    balance[0] = 1
    return _solved(balance, exactly(np.eye(len(rates))[0]))


def poisson(rates, costs):
    """The average cost, and the potentials with 0 in the first state."""
    equations = -generator_of(exactly(rates))
    equations[:, 0] = 1
    average, *potentials = _solved(equations, exactly(costs))
    return average, np.array([Fraction(0), *potentials])


def birth_death_mean(arrival_rate, service_rates):
    """The mean length of a queue that serves at `service_rates[jobs - 1]`."""
    weights = np.cumprod([Fraction(1), *(Fraction(arrival_rate) / exactly(service_rates))])
    return weights @ np.arange(len(weights)).astype(object) / weights.sum()


def slope(function, at):
    """A difference quotient with a step far below the rounding of floats."""
    step = Fraction(1, 10**60)
    return float((function(Fraction(at) + step) - function(Fraction(at))) / step)
