"""An object's content headers, user metadata and tags, which are attributes of its file.

Other fronts can write any text to an attribute, so what goes out in a header is checked again on the way.
"""

import re
from base64 import b64encode
from collections.abc import Iterable, Mapping
from urllib.parse import parse_qsl

from tdfs import limits
from tdfs.s3.errors import Code, S3Error, invalid, shown
from tdfs.s3.protocol.request import HEADER_CONTROL, from_header, to_header

CONTENT_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)
META = "x-amz-meta-"
# With these values, these headers ask for nothing but what is true of every bucket and object anyway.
HARMLESS_VALUES = {
    "x-amz-acl": ("private", "bucket-owner-full-control"),
    "x-amz-storage-class": ("STANDARD",),
    "x-amz-object-ownership": ("BucketOwnerEnforced",),
    "x-amz-bucket-object-lock-enabled": ("false", "False"),
    "x-amz-bypass-governance-retention": ("true", "True", "false", "False"),
}

_HEADER, _META, _TAG = "s3.header.", "s3.meta.", "s3.tag."
_META_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]*")
_LATIN_1 = re.compile("([!-~\xa1-\xff]([ -~\t\xa0-\xff]*[!-~\xa1-\xff])?)?")


def described_by(headers: Mapping[str, str]) -> dict[str, str]:
    """Return the attributes for a request's content headers and user metadata."""
    attrs, size = {}, 0
    for name, value in headers.items():
        if name.startswith(META):
            attrs[_META + name.removeprefix(META)] = from_header(value)
            size += len(name) - len(META) + len(value)
        elif name in CONTENT_HEADERS and (value := _without_framing(value) if name == "content-encoding" else value):
            attrs[_HEADER + name] = from_header(value)
    if size > limits.S3_METADATA_BYTES:
        raise S3Error(Code.METADATA_TOO_LARGE, f"User metadata has at most {limits.S3_METADATA_BYTES} bytes.")
    return attrs


def description_in(attrs: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in attrs.items() if name.startswith((_HEADER, _META))}


def headers_for(attrs: Mapping[str, str]) -> dict[str, str]:
    headers, tags = {"content-type": "application/octet-stream"}, 0
    for name, value in attrs.items():
        if name.startswith(_META) and _META_NAME.fullmatch(name, len(_META)):
            headers[META + name.removeprefix(_META)] = _metadata_value(value)
        elif name.startswith(_HEADER) and name[len(_HEADER) :] in CONTENT_HEADERS:
            headers[name.removeprefix(_HEADER)] = to_header(HEADER_CONTROL.sub(" ", value))
        tags += name.startswith(_TAG)
    if tags:
        headers["x-amz-tagging-count"] = str(tags)
    return headers


def tagged_by(headers: Mapping[str, str]) -> dict[str, str]:
    """Return the attributes for the tags in a request's `x-amz-tagging`."""
    if not (text := headers.get("x-amz-tagging")):
        return {}
    try:
        return tag_attrs(parse_qsl(from_header(text), keep_blank_values=True, errors="strict"))
    except ValueError:
        raise invalid("x-amz-tagging must be a query string in UTF-8.") from None


def tag_attrs(tags: Iterable[tuple[str, str]]) -> dict[str, str]:
    attrs: dict[str, str] = {}
    for key, value in tags:
        if not 0 < len(key) <= limits.S3_TAG_KEY_CHARACTERS or len(value) > limits.S3_TAG_VALUE_CHARACTERS:
            most = f"{limits.S3_TAG_KEY_CHARACTERS} characters, and its value up to {limits.S3_TAG_VALUE_CHARACTERS}"
            raise S3Error(Code.INVALID_TAG, f"A tag's key has 1 to {most}.")
        if _TAG + key in attrs or HEADER_CONTROL.search(key + value):
            raise S3Error(Code.INVALID_TAG, f"The tag {shown(key)} is given twice, or has a control character.")
        attrs[_TAG + key] = value
    if len(attrs) > limits.S3_TAGS:
        raise S3Error(Code.INVALID_TAG, f"An object has at most {limits.S3_TAGS} tags.")
    return attrs


def tags_in(attrs: Mapping[str, str]) -> list[tuple[str, str]]:
    return [(name.removeprefix(_TAG), value) for name, value in attrs.items() if name.startswith(_TAG)]


def split_tags(attrs: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the attributes that are tags, and all the others."""
    tags = {name: value for name, value in attrs.items() if name.startswith(_TAG)}
    return tags, {name: value for name, value in attrs.items() if name not in tags}


def _without_framing(encodings: str) -> str:
    """`aws-chunked` describes the request, and not the object."""
    return ",".join(it for it in encodings.split(",") if it.strip().lower() != "aws-chunked").strip()


def _metadata_value(text: str) -> str:
    """Clients read a header as Latin-1. Any other text goes as an encoded word of RFC 2047, as it does from S3."""
    return text if _LATIN_1.fullmatch(text) else f"=?UTF-8?B?{b64encode(text.encode()).decode()}?="
