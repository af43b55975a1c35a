"""One CGMES document, with the place of each statement, so that a value can change and no other byte."""

import codecs
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat
from xml.sax.saxutils import escape

from pp_lineid.errors import NetError

RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
VERSION_OF_NAMESPACE = {
    "http://iec.ch/TC57/2013/CIM-schema-cim16#": "2.4.15",
    "http://iec.ch/TC57/CIM100#": "3.0",
}
TAG = re.compile(rb"""<([^\s/>]+)(?:[^>"']|"[^"]*"|'[^']*')*>""")
RESOURCE = re.compile(rb"""(:resource\s*=\s*)(?:"[^"]*"|'[^']*')""")


class Statement(NamedTuple):
    value: str
    is_reference: bool
    start: int  # of its opening tag
    end: int  # of its text


@dataclass
class Description:
    """What one document says about one object. Statements are by name, such as `ACLineSegment.r`."""

    document: "Document"
    about: str  # as a reference
    start: int
    statements: dict[str, Statement] = field(default_factory=dict)


class Edit(NamedTuple):
    description: Description
    name: str
    value: str


class Document:
    """`header` holds the statements of its FullModel, and is None for any other XML."""

    def __init__(self, name: str, content: bytes) -> None:
        self.name, self.content, self.encoding = name, content, _encoding(content)
        try:
            self.utf8 = content.decode(self.encoding).encode()
        except (UnicodeError, LookupError):
            raise NetError(f"{name} is not text in its encoding, {self.encoding}. Export it again.") from None
        self.header: list[tuple[str, str]] | None = None
        self.model_id = self.namespace = self.prefix = ""
        self.describe(())

    @property
    def profiles(self) -> list[str]:
        return [value for name, value in self.header or () if name == "Model.profile"]

    def describe(self, ids: Collection[str]) -> dict[str, Description]:
        """Of those objects that it holds. An id is what `from_cim` puts into `origin_id`."""
        parser = expat.ParserCreate("utf-8", " ")
        found: dict[str, Description] = {}
        depth, start, is_header = 0, 0, False
        current: Description | None = None
        reference: str | None = None
        text: list[str] = []

        def opened(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth, start, is_header, current, reference
            depth += 1
            if depth == 2:
                own_id = attributes.get(f"{RDF} ID")
                about = f"#{own_id}" if own_id else attributes.get(f"{RDF} about", "")
                if is_header := tag.endswith(" FullModel"):
                    self.header, self.model_id = [], about
                new = Description(self, about, parser.CurrentByteIndex)
                current = found.setdefault(about[1:], new) if about[1:] in ids else None
            elif depth == 3:
                start, reference = parser.CurrentByteIndex, attributes.get(f"{RDF} resource")
                text.clear()

        def closed(tag: str) -> None:
            nonlocal depth
            depth -= 1
            if depth != 2 or not (is_header or current):
                return
            (namespace, _, name), value = tag.rpartition(" "), reference or "".join(text).strip()
            if is_header and self.header is not None:
                self.header.append((name, value))
            elif current and namespace == self.namespace:
                current.statements[name] = Statement(value, bool(reference), start, parser.CurrentByteIndex)

        def declared(prefix: str | None, namespace: str) -> None:
            if namespace in VERSION_OF_NAMESPACE:
                self.namespace, self.prefix = namespace, f"{prefix}:" if prefix else ""

        def refuse(*_: object) -> None:
            raise NetError(
                f"{self.name} has a DOCTYPE, whose entities could read other files or fill the memory. CGMES "
                "needs none: remove it."
            )

        parser.StartElementHandler, parser.EndElementHandler = opened, closed
        parser.CharacterDataHandler, parser.StartNamespaceDeclHandler = text.append, declared
        parser.StartDoctypeDeclHandler = refuse
        try:
            parser.Parse(self.utf8, True)
        except expat.ExpatError as error:
            raise NetError(f"{self.name} is not well-formed XML ({error}). Export it again.") from None
        return found

    def edited(self, edits: list[Edit]) -> bytes:
        parts, done = [], 0
        for start, end, new in sorted(map(self._splice, edits)):
            parts += [self.utf8[done:start], new]
            done = end
        return b"".join([*parts, self.utf8[done:]]).decode().encode(self.encoding, "xmlcharrefreplace")

    def _splice(self, edit: Edit) -> tuple[int, int, bytes]:
        statement, value = edit.description.statements.get(edit.name), escape(edit.value, {'"': "&quot;"})
        tag = TAG.match(self.utf8, (statement or edit.description).start)
        assert tag is not None
        if statement and statement.is_reference:
            return *tag.span(), RESOURCE.sub(lambda old: old[1] + f'"{value}"'.encode(), tag[0])
        if statement:
            content, end = value.encode(), statement.end
        else:
            space = re.compile(rb"\s*").match(self.utf8, tag.end())
            name, end = self.prefix + edit.name, tag.end()
            content = (space[0] if space else b"") + f"<{name}>{value}</{name}>".encode()
        if tag[0].endswith(b"/>"):
            return tag.end() - 2, tag.end(), b">" + content + b"</" + tag[1] + b">"
        return tag.end(), end, content


def _encoding(content: bytes) -> str:
    """One that keeps a byte-order mark as a character, so that it is written back."""
    for mark, encoding in ((codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be")):
        if content.startswith(mark):
            return encoding
    declared = re.match(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", content)
    return declared[1].decode() if declared else "utf-8"
