"""Registries: classes that are found by name, each in a file of its own."""

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import Any, TypeVar

Registered = TypeVar("Registered", bound=type)


class Registry(Mapping[str, Any]):
    """The classes that a package's files register. No file is imported until one is asked for."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._classes: dict[str, type] = {}

    def register(self, name: str) -> Callable[[Registered], Registered]:
        """A class decorator, which gives the class its name in settings."""

        def add(cls: Registered) -> Registered:
            self._classes[name] = cls
            return cls

        return add

    def __getitem__(self, name: str) -> Any:
        # The file that is named after it comes first, as the others may be slow to import.
        likely = name.replace("-", "_")
        if name not in self._classes:
            for file in sorted(self._files(), key=lambda file: file != likely):
                import_module(f"{self._package}.{file}")
                if name in self._classes:
                    break
        return self._classes[name]

    def __iter__(self) -> Iterator[str]:
        for file in self._files():
            import_module(f"{self._package}.{file}")
        return iter(sorted(self._classes))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _files(self) -> list[str]:
        return [each.name for each in pkgutil.iter_modules(import_module(self._package).__path__)]
