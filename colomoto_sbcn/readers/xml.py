"""Decode and parse XML with the checks that every file passes before its reader sees it."""

import re
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ..errors import LimitError, ModelError
from ..model.rules import check_max_level
from .files import decode, line_nested_deeper

MAX_XML_DEPTH = 1_000

_DECLARATION = re.compile(r"<\?xml\s[^>]*\?>")
_NO_TAGS = re.compile(rb"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:]]>|\Z)|\?.*?(?:\?>|\Z))", re.S)
_HIGH_LEVEL = re.compile(rb"""max(?:Level|value)=["'](?!100\D)([1-9]\d{2,8})["']""")
# A declaration that reads as ASCII is not itself in UTF-16, whatever it says.
_CODE_PAGE = re.compile(rb"""\s*<\?xml\s[^>]*encoding\s*=\s*["'](?!(?i:utf))([\w.-]+)""")


def xml_text(data: bytes, source: str) -> str:
    """Decode an XML document and remove its declaration, keeping its line numbers."""
    code_page = _CODE_PAGE.match(data)
    declared = code_page[1].decode() if code_page else None
    text = decode(data, source, ModelError, declared=declared, errors="strict")
    return _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text, count=1)


def parse_xml(text: str, source: str) -> Element:
    """Parse XML into a tree without namespaces, with each element's line in attribute "#line".

    Entities are refused, and no DTD is ever fetched.
    """
    _check_limits(text, source)
    parser, builder = expat.ParserCreate(), TreeBuilder()
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_XML_DEPTH:
            raise _too_deep(source, parser.CurrentLineNumber)
        local = {name.rpartition(":")[2]: value for name, value in attributes.items()}
        builder.start(tag.rpartition(":")[2], local | {"#line": str(parser.CurrentLineNumber)})

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def refuse_entity(name: str, *_: object) -> NoReturn:
        raise ModelError(
            f'{source}, line {parser.CurrentLineNumber}: the XML entity "{name}" is refused, as '
            "entities can expand without bound or name other files"
        )

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(
            f"{source}, line {error.lineno}, column {error.offset + 1}: not well-formed XML: "
            f"{expat.ErrorString(error.code)}"
        ) from None
    return builder.close()


def _check_limits(text: str, source: str) -> None:
    """Refuse high levels and deep nesting before a tree is built. Tags count as parentheses."""
    data = _NO_TAGS.sub(lambda found: b"\n" * found[0].count(b"\n"), text.encode(errors="replace"))
    if high := _HIGH_LEVEL.search(data):
        number = data.count(b"\n", 0, high.start()) + 1
        check_max_level(int(high[1]), f"{source}, line {number}")
    data = data.translate(None, b"()").replace(b"</", b")").replace(b"/>", b")")
    if line := line_nested_deeper(data.replace(b"<!", b"").replace(b"<", b"("), MAX_XML_DEPTH):
        raise _too_deep(source, line)


def _too_deep(source: str, line: int) -> LimitError:
    return LimitError(
        f"{source}, line {line}: XML nested deeper than the limit of {MAX_XML_DEPTH:,} levels"
    )


def place_of(element: Element, source: str) -> str:
    """Return the file and line of an element from `parse_xml`, for error messages."""
    return f"{source}, line {element.get('#line')}"
