"""What the reader inferred, left out or has to ask, as one sentence for each kind of event."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from pp_lineid.errors import listed

Answer = Mapping[str, Any]  # settings of a layout file


class Notes:
    def __init__(self) -> None:
        self._items: dict[str, dict[str, None]] = {}
        self._counts: Counter[str] = Counter()
        self.questions: dict[object, tuple[str, tuple[Answer, ...]]] = {}
        self.verdicts: dict[str, dict[str, str]] = defaultdict(dict)  # by table, then by column or label

    def add(self, template: str, *items: object, n: int = 0) -> None:
        """In `template`, `{items}` stands for all items given with it, and `{n}` for the sum of `n`."""
        self._items.setdefault(template, {}).update(dict.fromkeys(map(str, items)))
        self._counts[template] += int(n)

    def count(self, template: str, n: int, *items: object) -> None:
        """Like `add`, unless `n` is zero."""
        if n:
            self.add(template, *items, n=n)

    def ask(self, question: str, *answers: Answer) -> None:
        """The reading will be refused. The caller goes on with a guess, so that all questions come at once.

        Questions with the same possible answers count as one, however many files or meters raise them.
        """
        self.questions.setdefault(repr(answers) if answers else question, (question, answers))

    def take(self, table: str, part: str, verdict: str) -> None:
        self.verdicts[table][part] = verdict

    def set_aside(self, table: str, part: str, reason: str) -> None:
        self.verdicts[table][part] = f"set aside: {reason}"
        self.add(f"Set aside as {reason}: {{items}}.", repr(part))

    def sentences(self) -> list[str]:
        return [
            template.format(items=listed(items), n=f"{self._counts[template]:,}")
            for template, items in self._items.items()
        ]
