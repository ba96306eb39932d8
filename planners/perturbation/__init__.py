"""Perturbation analysis: sensitivities from one sample path, simulated or recorded.

The folders go by what you have in hand: `chains` (a Markov chain or process), `queue` (a single
queue), `network` (a closed network) and `line` (stations in series). Estimators read a path in
chunks, in memory that does not grow with it, and every estimate has a standard error. Nothing here
needs an environment.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
