"""Queueing control problems as Gymnasium environments. Importing this registers their ids."""

import sys

import lazy_loader

from qenvs import moved, registry

__version__ = "0.1.0"
# A training script needs one family, and should not wait for the others to load.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, moved.OldNames(__name__, moved.MOVED))
registry.register_families()
