"""Studies, reports and the `qenvs` command."""

import lazy_loader

# The command's help must not wait for numba and matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
