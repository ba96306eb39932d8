"""The multiclass networks that the literature benchmarks on."""

from typing import Any

import numpy as np


def _routing(classes: int, *routes: list[int]) -> list[list[float]]:
    matrix = np.zeros((classes, classes))
    for route in routes:
        matrix[route[:-1], route[1:]] = 1
    return matrix.tolist()


def _criss_cross(arrival_rate: float, second_rate: float, capacity: int) -> dict[str, Any]:
    """Server 0 serves classes 0 and 1; class 0 then becomes class 2, at server 1."""
    return {
        "arrival_rates": [arrival_rate, arrival_rate, 0],
        "service_rates": [[2, 2, 0], [0, 0, second_rate]],
        "routing": _routing(3, [0, 2]),
        "capacity": capacity,
    }


def _reentrant_line(stations: int) -> dict[str, Any]:
    """Three classes per station. One route runs down the line twice, the other once."""
    classes = 3 * stations
    rates = np.zeros((stations, classes))
    for station in range(stations):
        means = (6, 7, 1) if station % 2 else (8, 2, 4)
        rates[station, 3 * station : 3 * station + 3] = np.divide(1, means)
    first, second, third = (list(range(start, classes, 3)) for start in range(3))
    return {
        "arrival_rates": [9 / 140, 0, 9 / 140] + [0] * (classes - 3),
        "service_rates": rates.tolist(),
        "routing": _routing(classes, first + second, third),
        "capacity": None,
    }


# I and B: imbalanced and balanced servers. L, M and H: light, medium and heavy load.
INSTANCES: dict[str, dict[str, Any]] = {
    "criss-cross-bm": _criss_cross(0.6, 1, 30),
    "criss-cross-il": _criss_cross(0.3, 1.5, 15),
    "criss-cross-bl": _criss_cross(0.3, 1, 15),
    "criss-cross-im": _criss_cross(0.6, 1.5, 30),
    "criss-cross-ih": _criss_cross(0.9, 1.5, 100) | {"capacity": [130, 90, 20]},
    "criss-cross-bh": _criss_cross(0.9, 1, 100),
    "n-model": {
        "arrival_rates": [1.235, 0.38],
        "service_rates": [[1, 0], [0.5, 1]],
        "holding_costs": [3, 1],
        "capacity": 400,
    },
    "rybko-stolyar": {
        "arrival_rates": [1, 0, 1, 0],
        "service_rates": [[10, 0, 0, 1 / 0.6], [0, 1 / 0.6, 10, 0]],
        "routing": _routing(4, [0, 1], [2, 3]),
        "capacity": None,
    },
    **{f"reentrant-{3 * stations}": _reentrant_line(stations) for stations in range(2, 8)},
    "hard-dear-downstream": _criss_cross(0.6, 1, 40)
    | {"holding_costs": [1, 1, 2], "capacity": [40, 22, 14]},
    "hard-w-model": {
        "arrival_rates": [0.4, 0.7, 0.3],
        "service_rates": [[1, 0.8, 0], [0, 1.2, 0.7]],
        "holding_costs": [1, 2, 2],
        "capacity": [40, 36, 30],
    },
}
