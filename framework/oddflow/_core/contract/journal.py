"""Notices and counts: what stages tell the user beside their results."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

# A service runs for months, so the list of notices needs an end.
_MOST_NOTICES = 200


class Journal:
    """The notices and counts of one run. `listener` hears each new notice as it is made."""

    def __init__(self, listener: Callable[[str], None] | None = None) -> None:
        self.notices: list[str] = []
        self.counts: Counter[tuple[str, str]] = Counter()
        self.tables: dict[str, Sequence[Mapping[str, Any]]] = {}
        self.publishers: dict[str, str] = {}
        """The stage behind each of the tables."""
        self._listener = listener

    def notice(self, text: str) -> None:
        if text in self.notices:
            return
        self.notices.append(text)
        del self.notices[:-_MOST_NOTICES]
        if self._listener is not None:
            self._listener(text)

    def take_over(self, notices: Iterable[str], counts: Mapping[tuple[str, str], int]) -> None:
        """Add what was said and counted in another process."""
        for text in notices:
            self.notice(text)
        self.counts.update(counts)

    def count(self, stage: str, name: str, amount: int = 1) -> None:
        self.counts[stage, name] += int(amount)
