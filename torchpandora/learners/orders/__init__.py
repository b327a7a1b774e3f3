"""Proposers of orders. Each file here registers its own, so a new one needs no change elsewhere."""

import importlib
import pkgutil

for _file in pkgutil.iter_modules(__path__):
    importlib.import_module(f".{_file.name}", __name__)
