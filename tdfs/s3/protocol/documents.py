"""Reading and writing the XML of S3."""

import re
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat
from xml.sax.saxutils import escape

from tdfs import limits
from tdfs.s3.errors import Code, S3Error, not_implemented, shown
from tdfs.s3.protocol.http import Response

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
XML_HEADERS = {"content-type": "application/xml"}
OWNER = {"ID": "tdfs", "DisplayName": "tdfs"}  # All the access keys of a cluster belong to one account.

_NAMESPACE = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"'
# XML 1.0 has no way to say these.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_ENTITIES = {"\r": "&#13;", '"': "&quot;"}  # A parser would turn a bare carriage return into a line feed.

# The children of an element, by name. A value is text, a number, a bool, more children, or a list of those, which
# repeats the element. A child whose value is None is left out.
Children = Mapping[str, object]


class Exact(str):
    """Text that a client must get back unchanged, such as a key in a listing.

    Like S3, the gateway writes a control character in it as a reference, although a strict parser refuses that. Such a
    client asks for `encoding-type=url`. In any other text, the character is replaced, and the document stays valid.
    """


def document(root: str, children: Children | str) -> bytes:
    """Return a document without its declaration."""
    inner = _text(children) if isinstance(children, str) else _elements(children)
    return f"<{root}{_NAMESPACE if root != 'Error' else ''}>{inner}</{root}>".encode()


def xml_response(root: str, children: Children | str, headers: dict[str, str] | None = None) -> Response:
    return Response(200, XML_HEADERS | (headers or {}), DECLARATION + document(root, children))


def describe_error(error: S3Error) -> dict[str, str]:
    return {"Code": error.code.word, "Message": str(error)}


def error_response(error: S3Error, request_id: str | None = None) -> Response:
    if error.code is Code.NOT_MODIFIED:
        return Response(error.code.status, error.headers)
    body = DECLARATION + document("Error", {**describe_error(error), "RequestId": request_id})
    return Response(error.code.status, XML_HEADERS | error.headers, body)


def timestamp(seconds: int) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.000Z"


def _elements(children: Children) -> str:
    return "".join([_element(name, value) for name, value in children.items() if value is not None])


def _element(name: str, value: object) -> str:
    if isinstance(value, str):
        return f"<{name}>{_text(value)}</{name}>"
    if isinstance(value, list):
        return "".join([_element(name, item) for item in value])
    return f"<{name}>{_elements(value) if isinstance(value, Mapping) else str(value).lower()}</{name}>"


def _text(text: str) -> str:
    escaped = escape(text, _ENTITIES)
    if escaped.isprintable():
        return escaped
    return _FORBIDDEN.sub(lambda it: f"&#x{ord(it[0]):x};" if isinstance(text, Exact) else "\ufffd", escaped)


def parse(data: bytes, root: str) -> Element:
    """Return the root of a document. Attributes and the prefixes of namespaces are dropped, and a DTD is refused.

    Namespaces are not expanded, since that would repeat a long one for each element.
    """
    builder, parser = TreeBuilder(), expat.ParserCreate()
    depth = elements = 0

    def start(name: str, attributes: object) -> None:
        nonlocal depth, elements
        depth, elements = depth + 1, elements + 1
        if depth > limits.S3_XML_DEPTH or elements > limits.S3_XML_ELEMENTS:
            raise malformed(f"it has over {limits.S3_XML_DEPTH} levels or {limits.S3_XML_ELEMENTS} elements")
        builder.start(name.rpartition(":")[2], {})

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(name.rpartition(":")[2])

    def refuse_dtd(*arguments: object) -> NoReturn:
        raise malformed("it has a DTD")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, refuse_dtd
    try:
        parser.Parse(data, True)
    except (expat.ExpatError, ValueError, LookupError) as error:  # The last two come from an unknown encoding.
        raise malformed(str(error)[:200]) from None
    if (element := builder.close()).tag != root:
        raise malformed(f"its root is not {root}")
    return element


def fields_of(element: Element, required: Collection[str], optional: Collection[str] = ()) -> dict[str, str]:
    """Return the text of each child. One that is not expected is refused, since it may ask for something."""
    fields = {child.tag: child.text or "" for child in element}
    if len(fields) < len(element) or not all(name in fields for name in required) or any(map(len, element)):
        raise malformed(f"each {shown(element.tag)} needs {' and '.join(required) or 'only text'}, and no child twice")
    if unknown := [name for name in fields if name not in required and name not in optional]:
        raise not_implemented(f"the element {shown(unknown[0])} in {shown(element.tag)}")
    return fields


def children_named(element: Element, name: str, others: Collection[str] = ()) -> list[Element]:
    if unknown := [child.tag for child in element if child.tag != name and child.tag not in others]:
        raise malformed(f"{shown(element.tag)} has no child {shown(unknown[0])}")
    return element.findall(name)


def malformed(reason: str) -> S3Error:
    return S3Error(Code.MALFORMED_XML, f"The XML is not valid: {reason}.")
