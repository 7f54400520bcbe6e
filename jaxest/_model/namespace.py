"""The `x`, `u` and `p` that a model's functions receive."""

from collections.abc import Iterator
from typing import Any

import jax

from jaxest._errors import UnknownNameError, suggestion


class Namespace:
    """Values by attribute or by key. It has no public methods, so every name is the user's."""

    __slots__ = ("__kind", "__values")

    def __init__(self, kind: str, values: dict[str, Any]) -> None:
        self.__kind, self.__values = kind, values

    def __getitem__(self, name: str) -> Any:
        if name not in self.__values:
            hint = suggestion(name, self.__values)
            raise UnknownNameError(f"The model has no {self.__kind} named {name!r}; {hint}")
        return self.__values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_Namespace")):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__values)

    def __len__(self) -> int:
        return len(self.__values)

    def __dir__(self) -> list[str]:
        return list(self.__values)

    def __repr__(self) -> str:
        return f"{self.__kind}s({', '.join(f'{k}={v}' for k, v in self.__values.items())})"


def contents(namespace: Namespace) -> dict[str, Any]:
    return {name: namespace[name] for name in namespace}


def _flatten(namespace: Namespace) -> tuple[list[Any], Any]:
    kind = namespace._Namespace__kind
    return [namespace[name] for name in namespace], (kind, tuple(namespace))


def _unflatten(static: Any, values: Any) -> Namespace:
    return Namespace(static[0], dict(zip(static[1], values, strict=True)))


jax.tree_util.register_pytree_node(Namespace, _flatten, _unflatten)
