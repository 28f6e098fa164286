"""Which file holds each key.

Key `k` in bucket `b` is the file `b/k`, or the marker of that directory if `k` ends in "/". But many keys are not names
of tdfs: `a//b`, `./x`, `/x`, those with a control character or in decomposed Unicode, and very long ones. Such a key is
*escaped*, and its file lies in the bucket's directory `.s3-keys/`. So is any key that starts with that name, and
therefore no two keys share a file.

Escaping keeps the order of keys, and a key's start stays its start. A listing is then a merge of two ranges of names.
Only a key whose escaped form is too long is cut short, and told apart by a hash. Its file has the key as an attribute.
"""

import re
from collections.abc import Mapping
from hashlib import sha256

from tdfs import limits
from tdfs.contents.names import normalise, normalise_either
from tdfs.errors import InvalidName

ESCAPED = ".s3-keys/"
KEY_ATTRIBUTE = "s3.key"

_HASH_CHARACTERS = 40
# An escaped key is cut at this length, which fits a name in any bucket.
STEM_CHARACTERS = limits.NAME_BYTES - limits.S3_BUCKET_BYTES - len(f"/{ESCAPED}") - _HASH_CHARACTERS
_ESCAPE = re.compile(rb"[!.~]([0-9a-f]{2})")


def _escape_byte(byte: int) -> str:
    """Each escape starts with a character that sorts where the byte does, and that is itself always escaped."""
    lead = "!" if byte <= ord("!") else "." if byte in b"./" else "~" if byte >= ord("~") else ""
    return f"{lead}{byte:02x}" if lead else chr(byte)


_ESCAPES = [_escape_byte(byte) for byte in range(256)]


def escape(key: str) -> str:
    return "".join([_ESCAPES[byte] for byte in key.encode()])


def name_of(bucket: str, key: str) -> str:
    name = f"{bucket}/{key}"
    try:
        if not key.startswith(ESCAPED) and normalise_either(name) == name:
            return name
    except InvalidName:
        pass
    if len(escaped := escape(key)) > STEM_CHARACTERS:
        escaped = escaped[:STEM_CHARACTERS] + sha256(key.encode()).hexdigest()[:_HASH_CHARACTERS]
    return f"{bucket}/{ESCAPED}{escaped}"


def attrs_for_key(bucket: str, key: str, name: str) -> dict[str, str]:
    """Return the attributes without which the key could not be told from the name of its file."""
    start = f"{bucket}/{ESCAPED}"
    return {KEY_ATTRIBUTE: key} if len(name) > len(start) + STEM_CHARACTERS and name.startswith(start) else {}


def escaped_key(bucket: str, name: str, attrs: Mapping[str, str]) -> str | None:
    """Return the key of a file under `.s3-keys/`, or None if another program has put a file there that has none."""
    escaped = name[len(bucket) + 1 + len(ESCAPED) :]
    if len(escaped) > STEM_CHARACTERS:
        key = attrs.get(KEY_ATTRIBUTE, "")
    else:
        key = _ESCAPE.sub(lambda match: bytes([int(match[1], 16)]), escaped.encode()).decode(errors="replace")
    return key if key and name_of(bucket, key) == name else None


def can_be_bucket(bucket: str) -> bool:
    """Whether a top-level directory can have this name. Those that S3 would not create are still served."""
    try:
        return normalise(bucket) == bucket and "/" not in bucket and len(bucket.encode()) <= limits.S3_BUCKET_BYTES
    except InvalidName:
        return False
