"""Text files as people save them. File contents in the store never pass through here."""

import codecs
import io

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TextDecoder:
    """Drops a byte-order mark, and makes every line ending a newline. It raises ValueError rather than guess."""

    def __init__(self) -> None:
        self._start = b""
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._line = 1

    def decode(self, data: bytes, *, final: bool) -> str:
        if self._decoder is None:
            data = self._start = self._start + data
            if not final and any(mark != data and mark.startswith(data) for mark, _ in _MARKS):
                return ""
            encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8-sig")
            self._decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
        try:
            text = self._decoder.decode(data, final)
        except UnicodeDecodeError as error:
            line = self._line + error.object.count(b"\n", 0, error.start)
            raise ValueError(f"line {line} is not valid {error.encoding.upper()}: save the file as UTF-8") from None
        if "\0" in text:
            raise ValueError("it has NUL bytes, like UTF-16 without a byte-order mark: save the file as UTF-8")
        self._line += text.count("\n")
        return text


def decode_text(data: bytes) -> str:
    return TextDecoder().decode(data, final=True)
