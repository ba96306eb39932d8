"""Coxian service times, and the `service_times` entries that describe them."""

from qenvs.times.coxian import MAX_PHASES, MAX_SAMPLES, Coxian, to_coxian

__all__ = ["MAX_PHASES", "MAX_SAMPLES", "Coxian", "to_coxian"]
