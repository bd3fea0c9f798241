"""How every model is pickled, and how it loses its rows."""

from typing import Any, Self

from miwols._pickling import PickledPublicly
from miwols._saving import pack, unpack
from miwols._typing import Record


class SavedModel(PickledPublicly):
    """A subclass says what it saves, and takes that back."""

    def _saved(self, has_rows: bool) -> Record:
        raise NotImplementedError

    def _restore(self, saved: Record) -> None:
        raise NotImplementedError

    def _without_rows(self) -> Self:
        stripped = object.__new__(type(self))
        stripped._restore(self._saved(has_rows=False))
        return stripped

    def __getstate__(self) -> dict[str, Any]:
        return pack(**self._saved(has_rows=True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(unpack(state))
