"""Text files as people save them. File contents in the store never pass through here."""

import codecs

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """Name the codec for a text that starts with these bytes. It removes a byte-order mark."""
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), "utf-8-sig")


def decode_text(data: bytes) -> str:
    """Decode, with every line ending as a newline. Raise ValueError rather than guess an encoding."""
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not valid {error.encoding.upper()}: save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError("it has NUL bytes, like UTF-16 without a byte-order mark: save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")
