"""Recurrent classes, stationary laws and Poisson's equation, for every planner. It knows no model.

A chain is a sparse matrix of rates, whose diagonal is ignored. Start with `poisson`.
"""
