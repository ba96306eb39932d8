"""The built-in models. The file `some_name.py` defines `SomeName`, which is `qenvs/SomeName-v0`."""
