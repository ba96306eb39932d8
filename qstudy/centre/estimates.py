"""Each call type's rates, with their standard errors."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from qenvs.description import Floats
from qenvs.errors import InputError
from qstudy.centre.doubts import dispersion
from qstudy.centre.log import CallLog
from qstudy.files.grid import Flags

_FEW = 30  # observations, below which a rate is known to no better than a fifth


@dataclass(frozen=True)
class TypeEstimates:
    """What a log says of one type of call. A figure that it does not give is NaN.

    Rates are per unit of the study's time, and times are in seconds. `mean_wait` and the shares
    are what the log itself shows, to set beside the model's.
    """

    name: str
    calls: int
    answered: int
    hung_up: int
    arrival_rate: float
    arrival_rate_stderr: float
    service_rate: float
    service_rate_stderr: float
    patience_rate: float
    patience_rate_stderr: float
    mean_talk: float
    talk_scv: float
    mean_patience: float
    mean_wait_of_hang_ups: float
    mean_wait: float
    share_that_waits: float
    share_that_hangs_up: float
    service_level: float


def estimate(log: CallLog, unit: float, answer_within: float) -> list[TypeEstimates]:
    """Return the estimates for each type. `unit` and `answer_within` are in seconds."""
    _account_for_gaps(log)
    found = [_of_type(log, kind, unit, answer_within) for kind in range(len(log.names))]
    rough = [
        f"{each.name} ({', '.join(few)})"
        for each in found
        if (
            few := [f"{each.answered} answered"] * (log.talks is not None and each.answered < _FEW)
            + [f"{each.hung_up} hung up"] * (log.waits is not None and 0 < each.hung_up < _FEW)
        )
    ]
    if rough:
        log.notes.append(f"Few calls make the rates rough for: {'; '.join(rough)}.")
    return found


def _of_type(log: CallLog, kind: int, unit: float, answer_within: float) -> TypeEstimates:
    own, name = log.types == kind, log.names[kind]
    waits = np.full(own.sum(), np.nan) if log.waits is None else log.waits[own]
    is_answered, hung_up, is_known = log.is_answered[own], log.hung_up[own], ~np.isnan(waits)
    arrival, arrival_error = _arrival_rate(log, own)
    service, service_error, scv = _service_rate(log, own, name)
    patience, patience_error = _patience_rate(log, own, name)
    return TypeEstimates(
        name=name,
        calls=int(own.sum()),
        answered=int(is_answered.sum()),
        hung_up=int(hung_up.sum()),
        arrival_rate=unit * arrival,
        arrival_rate_stderr=unit * arrival_error,
        service_rate=unit * service,
        service_rate_stderr=unit * service_error,
        patience_rate=unit * patience,
        patience_rate_stderr=unit * patience_error,
        mean_talk=1 / service,
        talk_scv=scv,
        mean_patience=1 / patience if patience else math.inf,
        mean_wait_of_hang_ups=_mean(waits[is_known & hung_up]),
        mean_wait=_mean(waits[is_known]),
        share_that_waits=_mean(((waits > 0) | hung_up)[is_known]),
        share_that_hangs_up=_mean(hung_up),
        service_level=_mean((is_answered & (waits <= answer_within))[is_known]),
    )


def _arrival_rate(log: CallLog, own: Flags) -> tuple[float, float]:
    """The error is Poisson's, and wider by as much as the counts plainly vary more than that."""
    if log.coverage is None:
        return math.nan, math.nan
    calls, time = int(own.sum()), float(log.coverage.exposures.sum())
    return calls / time, math.sqrt(calls * dispersion(log.coverage, log.arrivals[own])) / time


def _service_rate(log: CallLog, own: Flags, name: str) -> tuple[float, float, float]:
    """The error follows the talk times' own spread, whatever their law."""
    if log.talks is None:
        return math.nan, math.nan, math.nan
    served = log.is_answered & (log.talks > 0)
    if not served.any():
        raise InputError("No answered call has a positive talk time. Check --talk and --answered.")
    if not (own & served).any():
        warnings.warn(
            f"No call of {name} has a talk time, so it gets the service rate of all calls.",
            stacklevel=1,
        )
        return 1 / _mean(log.talks[served]), math.nan, math.nan
    talks = log.talks[own & served]
    rate = 1 / _mean(talks)
    scv = float(talks.var(ddof=1)) * rate**2 if len(talks) > 1 else math.nan
    return rate, rate * math.sqrt((scv if len(talks) > 1 else 1) / len(talks)), scv


def _patience_rate(log: CallLog, own: Flags, name: str) -> tuple[float, float]:
    """The hang-ups over all the time spent waiting: an answered call was patient that long."""
    if log.waits is None:
        return (math.nan if log.hung_up.any() else 0.0), math.nan
    is_known = ~np.isnan(log.waits)
    count, time = int((own & is_known & log.hung_up).sum()), float(np.nansum(log.waits[own]))
    if count and time:
        return count / time, math.sqrt(count) / time
    all_count, all_time = int((is_known & log.hung_up).sum()), float(np.nansum(log.waits))
    if not (own & log.hung_up).any():
        bound = f" Their mean patience is over {time / 3:.3g} s, at 95%." * (time > 0)
        log.notes.append(f"No call of {name} hung up, so its callers never do in the model.{bound}")
        return 0.0, math.nan
    if not (all_count and all_time):
        raise InputError("The calls that hung up have no waits, or no call waited. Check --wait.")
    warnings.warn(
        f"The calls of {name} that hung up show no wait, so it gets the patience of all calls.",
        stacklevel=1,
    )
    return all_count / all_time, math.nan


def _account_for_gaps(log: CallLog) -> None:
    if log.talks is not None and (count := (log.is_answered & ~(log.talks > 0)).sum()):
        log.notes.append(
            f"Answered calls without a positive talk time count only as calls: {count:,}."
        )
    if log.waits is None or not (is_unknown := np.isnan(log.waits)).any():
        return
    log.notes.append(
        f"Calls without a wait, or with a negative one, add none: {is_unknown.sum():,}."
    )
    if (count := (is_unknown & log.hung_up).sum()) > 0.05 * log.hung_up.sum():
        warnings.warn(
            f"{count:,} of the {log.hung_up.sum():,} calls that hung up have no wait, so callers "
            "seem more patient than they are. Choose a column that has the waits of all calls.",
            stacklevel=1,
        )


def _mean(values: Floats | Flags) -> float:
    return float(values.mean()) if len(values) else math.nan
