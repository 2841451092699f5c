"""Which encoding a text file has."""

import codecs
import re

_MARKS = {
    b"\xff\xfe\x00\x00": "utf-32",
    b"\x00\x00\xfe\xff": "utf-32",
    b"\xef\xbb\xbf": "utf-8-sig",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}


def marked_encoding(data: bytes) -> str | None:
    """The form of Unicode that a byte-order mark, or the zero bytes, tell."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:400]
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high.count(0) > len(start) / 4 and low.count(0) < len(start) / 20:
            return encoding
    return None


def code_page(data: bytes, start: int) -> str:
    """The likeliest code page of text that is not UTF-8 from ``start`` on."""
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=.((?!utf|UTF)[\w-]+)", data):
        return declared[1].decode()
    lines = data[data.rfind(b"\n", 0, start) + 1 : start + 200_000].split(b"\n")
    sample = b"\n".join(dict.fromkeys(line for line in lines[: max(len(lines) - 1, 1)] if not line.isascii()))
    if _is_western(sample):
        return "cp1252"
    import chardet

    return codecs.lookup(chardet.detect(sample)["encoding"] or "cp1252").name


def _is_western(sample: bytes) -> bool:
    """Detectors mistake a few accents for one another, so cp1252 stands wherever it gives words."""
    text = sample.decode("cp1252", errors="replace")
    odd = re.search(r"\ufffd|[A-Za-z][¡-¬®-³µ-¹¼-¿×÷][A-Za-z]|(?<![\w.])[£¥¯¦©][a-z]|[a-z]{2}[À-Þ¹³]", text)
    letters = "".join(word for word in re.findall(r"[A-Za-z\x80-\uffff]+", text) if not word.isascii())
    foreign = sum(not letter.isascii() for letter in letters)
    return not odd and (foreign <= 0.55 * len(letters) or not re.search(r"[^\x00-\x7f]{2}", text))
