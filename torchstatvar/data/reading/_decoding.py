"""Bytes to text: byte-order marks, UTF-16 without one, and Windows code pages."""

import codecs
import re

import charset_normalizer

from .._messages import option, quote, warn

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    """The text of a file. A code page cannot be known for sure, so its choice is announced."""
    encoding = encoding or _unicode_encoding(raw)
    try:
        text = raw.removeprefix(codecs.BOM_UTF8).decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{option('encoding', encoding)} is not a known encoding.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(
                f"{name} is not valid {encoding}: {error}. Name its encoding with "
                f"{option('encoding')}, or save it again as UTF-8."
            ) from None
        _check_is_text(raw[:4096].decode("latin-1"), name)
        text = _from_code_page(raw, name)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS ended a file with Ctrl-Z
    _check_is_text(text, name)
    return text


def _check_is_text(text: str, name: str) -> None:
    if "\0" in text:
        raise ValueError(
            f"{name} is not a CSV, TSV, xlsx, Parquet or Stata file, or it is damaged."
        )


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # A table is mostly digits, whose other byte in UTF-16 is zero.
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(raw: bytes, name: str) -> str:
    # The digits would drown the few words that tell one code page from another.
    words = dict.fromkeys(re.findall(rb"[^,;\t\r\n]+", raw[:1_000_000]))
    sample = b" ".join(word for word in words if not word.isascii())[:10_000]
    # Western text has an accent here and there; other scripts turn into runs of them.
    choices = [] if re.search(rb"[\x80-\x9f\xa1-\xff]{3}|[\x81-\x83]", sample) else ["cp1252"]
    matches = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    for encoding in [*choices, *(match.encoding for match in matches), "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        warn(
            f"{name} is not UTF-8 and was read as {encoding}. If "
            f"{quote(sample.decode(encoding, 'replace'))} looks wrong, pass {option('encoding')}."
        )
        return text
    raise ValueError(f"{name} is not UTF-8. Name its code page with {option('encoding')}.")
