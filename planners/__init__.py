"""Exact and sample-path planners for the models in `qenvs`."""

import sys

import lazy_loader

from planners import errors, moved  # noqa: F401
from qenvs.moved import OldNames

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, OldNames(__name__, moved.MOVED))
