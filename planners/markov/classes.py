"""The recurrent classes of a chain, and the way into them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from qenvs.description import Floats, Integers


def recurrent_classes(rates: Any, start: Floats | None = None) -> tuple[Integers, list[Integers]]:
    """Return the transient states, and the members of each recurrent class.

    With the distribution `start`, only the states that it reaches are listed.
    """
    count, labels = connected_components(rates, connection="strong")
    if count == 1:
        return np.arange(0), [np.arange(len(labels))]
    reached = np.arange(len(labels)) if start is None else reached_from(rates, start)
    sources = np.repeat(labels, np.diff(rates.indptr))
    is_open = np.zeros(labels.max() + 1, dtype=bool)
    is_open[sources[sources != labels[rates.indices]]] = True
    recurrent = reached[~is_open[labels[reached]]]
    recurrent = recurrent[np.argsort(labels[recurrent], kind="stable")]
    classes = np.split(recurrent, np.flatnonzero(np.diff(labels[recurrent])) + 1)
    return reached[is_open[labels[reached]]], classes


def reached_from(rates: Any, start: Floats) -> Integers:
    """Return the states that the distribution `start` can lead to."""
    reached = np.zeros(len(start), dtype=bool)
    for origin in np.flatnonzero(start):
        if not reached[origin]:
            reached[breadth_first_order(rates, origin, return_predecessors=False)] = True
    return np.flatnonzero(reached)


def restarting(
    rates: Any, start: Floats, transient: Integers, classes: list[Integers]
) -> tuple[Any, Integers]:
    """Return a chain that starts afresh on entering a class, and each old state's number in it.

    Its states are the transient ones, and then one for each class. Its stationary law is in
    proportion to the time that the old chain spends in the former, and to the chance that it ends
    in the latter. A state that is never reached has the number -1.
    """
    members = np.concatenate([transient, *classes])
    ends = np.repeat(len(transient) + np.arange(len(classes)), list(map(len, classes)))
    numbers = np.full(len(start), -1)
    numbers[members] = np.append(np.arange(len(transient)), ends)
    entries = np.ones(len(members)), (members, numbers[members])
    merge = sparse.csr_array(entries, shape=(len(start), ends[-1] + 1))
    back = sparse.csr_array(np.ones((len(classes), 1))) @ sparse.csr_array([start @ merge])
    return sparse.vstack([rates[transient] @ merge, back * rates.max()], format="csr"), numbers
