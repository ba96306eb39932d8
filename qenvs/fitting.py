"""Coxian fits to moments, laws and measured service times."""

from qenvs.times.fit import Fit, fit_coxian, fit_moments

__all__ = ["Fit", "fit_coxian", "fit_moments"]
__path__: list[str] = []  # pickles name modules below this one; see qenvs.moved
