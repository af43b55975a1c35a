"""What the reader inferred or left out, as one sentence for each kind of event however many files had it."""

from collections import Counter

from pp_lineid.errors import listed


class Notes:
    def __init__(self) -> None:
        self._items: dict[str, dict[str, None]] = {}
        self._counts: Counter[str] = Counter()

    def add(self, template: str, *items: object, n: int = 0) -> None:
        """In `template`, `{items}` stands for all items given with it, and `{n}` for the sum of `n`."""
        self._items.setdefault(template, {}).update(dict.fromkeys(map(str, items)))
        self._counts[template] += int(n)

    def count(self, template: str, n: int, *items: object) -> None:
        """Like `add`, unless `n` is zero."""
        if n:
            self.add(template, *items, n=n)

    def sentences(self) -> list[str]:
        return [
            template.format(items=listed(items), n=f"{self._counts[template]:,}")
            for template, items in self._items.items()
        ]
