"""Changes to other packages' modules for a while. Importing IDAES takes seconds, so none is imported for them."""

import contextlib
import importlib.machinery
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

Patch = Callable[[ModuleType], contextlib.AbstractContextManager[Any]]


@contextlib.contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextlib.contextmanager
def patching(patches: Mapping[str, Patch]) -> Iterator[None]:
    """Each is entered for the module of its name: at once, or as soon as that has been imported."""
    with contextlib.ExitStack() as stack:
        for name in patches.keys() & sys.modules.keys():
            stack.enter_context(patches[name](sys.modules[name]))
        finder = _Finder(patches, stack)
        sys.meta_path.insert(0, finder)
        stack.callback(sys.meta_path.remove, finder)
        yield


class _Finder:
    def __init__(self, patches: Mapping[str, Patch], stack: contextlib.ExitStack) -> None:
        self._patches = patches
        self._stack = stack

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in self._patches:
            return None
        others = sys.meta_path[sys.meta_path.index(self) + 1 :]  # which has those of the blocks around this one
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None and (loader := spec.loader) is not None:
            execute = loader.exec_module

            def execute_and_patch(module: ModuleType) -> None:
                vars(loader).pop("exec_module", None)
                execute(module)
                self._stack.enter_context(self._patches[name](module))

            loader.exec_module = execute_and_patch  # type: ignore[method-assign]
        return spec
