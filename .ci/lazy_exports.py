"""Tell the API reference which names the lazily loaded packages export."""

import importlib
from typing import Any

import griffe


class LazyExports(griffe.Extension):
    """Their `__all__` exists only at run time, so reading the source would find no names."""

    def on_module(self, *, mod: griffe.Module, **_: Any) -> None:
        if "lazy_loader" in mod.imports:
            mod.exports = list(importlib.import_module(mod.path).__all__)
