"""A dict that knows which keys the app has read, and how it differs from what is stored."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol, Self

Data = dict[str, object]
Values = Mapping[str, object] | Iterable[tuple[str, object]]

_NO_DEFAULT = object()


class Serializer(Protocol):
    """Turns a value into JSON text and back, as the json module does."""

    def dumps(self, value: object, /) -> str: ...
    def loads(self, text: str, /) -> object: ...


class TrackedData(dict[str, object]):
    """Changes are found by comparing, so a change inside a list or dict counts too."""

    accessed = False
    modified = False

    def __init__(self, serializer: Serializer) -> None:
        super().__init__()
        self._serializer = serializer
        self._received: Mapping[str, object] = {}  # as coatcheck sent it
        self._stored: dict[str, str] = {}  # each key's JSON, as our serializer writes it
        self._loaded: Data = {}  # the very objects that the app was given
        self._assigned: set[str] = set()  # the keys set since then, even to an equal value
        self._read: set[str] = set()  # the keys that the app looked at before it set them
        self._left_behind: Data = {}  # what a logout in this request has dropped
        self._written = False

    def _settle(self) -> None:
        """Runs before each read, and after each write."""

    def _reading(self, *keys: str) -> None:
        self.accessed = True
        self._settle()
        self._read.update(key for key in keys if key not in self._assigned)

    def _wrote(self) -> None:
        self.accessed = self.modified = self._written = True
        self._settle()

    def _plain(self) -> Data:
        """Returns a copy, and counts as no read."""
        return dict(super().items())

    def __getitem__(self, key: str) -> object:
        self._reading(key)
        return super().__getitem__(key)

    def __contains__(self, key: object) -> bool:
        self._reading(str(key))
        return super().__contains__(key)

    def __iter__(self) -> Iterator[str]:
        # With this defined, dict(session) and {**session} read through __getitem__.
        self._reading()
        return super().__iter__()

    def __len__(self) -> int:
        self._reading()
        return super().__len__()

    def keys(self) -> Any:
        self._reading()
        return super().keys()

    def get(self, key: str, default: Any = None) -> Any:
        self._reading(key)
        return super().get(key, default)

    def items(self) -> Any:
        self._reading(*super().keys())
        return super().items()

    def values(self) -> Any:
        self._reading(*super().keys())
        return super().values()

    def __reduce__(self) -> tuple[type[Data], tuple[Data]]:
        """A copy or a pickle is only the data."""
        return dict, (dict(self),)

    def __setitem__(self, key: str, value: object) -> None:
        self._assign({key: value}, {})

    def __ior__(self, values: Values) -> Self:  # type: ignore[override,misc]  # narrower than dict's overloads
        self._assign(values, {})
        return self

    def _assign(self, values: Values, more: Data) -> None:
        new = dict(values, **more)
        super().update(new)
        self._assigned.update(new)
        self._wrote()

    def setdefault(self, key: str, default: Any = None) -> Any:
        if key not in self:
            self[key] = default
        return self.get(key, default)

    def __delitem__(self, key: str) -> None:
        # A logout that removes its keys one by one finds the later ones gone already.
        if super().__contains__(key) or key not in self._left_behind:
            super().__delitem__(key)
        self._left_behind.pop(key, None)
        self._wrote()

    def pop(self, key: str, default: Any = _NO_DEFAULT) -> Any:
        if key in self:
            value = super().pop(key)
            self._wrote()
            return value
        value = self._left_behind.pop(key, default)
        if value is _NO_DEFAULT:
            raise KeyError(key)
        return value

    def popitem(self) -> tuple[str, object]:
        self._reading(*list(super().keys())[-1:])
        item = super().popitem()
        self._wrote()
        return item

    def _changes(self, data: Data) -> tuple[Data, list[str]]:
        """Returns the values that differ from the stored ones, as plain JSON, and the keys that have gone."""
        texts = {key: self._dumps(key, value) for key, value in data.items()}
        changed = {key: json.loads(text) for key, text in texts.items() if text != self._stored.get(key)}
        return changed, [key for key in self._stored if key not in data]

    def _expectations(self, keys: set[str]) -> Data:
        """Says what was stored under those of the changed keys whose new value may depend on it."""
        changed_in_place = super().keys() - self._assigned
        guarded = sorted(keys & (self._read | changed_in_place))
        return {
            "expect": {key: self._received[key] for key in guarded if key in self._stored},
            "expect_absent": [key for key in guarded if key not in self._stored],
        }

    def _dumps(self, key: str, value: object) -> str:
        if not isinstance(key, str):
            raise TypeError(f"coatcheck: session[{key!r}] cannot be stored: a key must be a str")
        try:
            key.encode()
            text = self._serializer.dumps(value)
            json.loads(text, parse_constant=_refuse_constant)
        except (TypeError, ValueError) as e:
            raise TypeError(f"coatcheck: session[{key!r}] cannot be stored: {e}") from e
        return text

    def _become(self, received: Mapping[str, object]) -> None:
        """Takes on the data that coatcheck has just sent."""
        values = {key: self._serializer.loads(json.dumps(value)) for key, value in received.items()}
        self._stored = {key: self._serializer.dumps(value) for key, value in values.items()}
        for key, held in super().items():
            # An equal value stays, since the app may still hold it and change it.
            if key in values and self._serializer.dumps(held) == self._stored[key]:
                values[key] = held
        self._replace(values)
        self._received, self._loaded, self._assigned, self._written = received, values, set(), False

    def _replace(self, data: Data) -> None:
        super().clear()
        super().update(data)

    def _only_new(self, *, keep_overwritten: bool) -> Data:
        """Returns what this request wrote, such as a message that says goodbye, with nothing that was stored."""
        new: Data = {}
        for key, value in super().items():
            inherited = key in self._stored and value is self._loaded[key]
            old = self._received[key] if key in self._stored else None
            if isinstance(value, list) and isinstance(old, list) and key in self._read:
                if added := [item for item in value if json.loads(self._dumps(key, item)) not in old]:
                    new[key] = added
            elif inherited and isinstance(value, dict):
                continue
            elif key in self._stored and not keep_overwritten:
                continue
            elif key in self._assigned:
                new[key] = value
        return new


def _refuse_constant(name: str) -> None:
    raise ValueError(f"JSON has no {name}")
