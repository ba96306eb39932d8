"""Stable-Baselines3 agents for the environments in `qenvs`. Using them needs the `agents` extra."""

import lazy_loader

# PyTorch takes seconds to load, and may not be installed at all.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    try:
        return _load(name)
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if missing not in ("torch", "stable_baselines3", "sb3_contrib"):
            raise
        raise ModuleNotFoundError(
            f"agents.{name} needs {missing}, which is not installed. Run pip install "
            'stable-baselines3 sb3-contrib, or in a clone: pip install ".[agents]"',
            name=missing,
        ) from None
