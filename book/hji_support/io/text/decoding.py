"""Finding the encoding of a text file, or asking for it.

A table has too few words for a detector to be sure. So only Unicode and plainly Western text
are taken on trust, and the detector's guesses go into the question.
"""

from __future__ import annotations

import codecs
import re

from hji_support.io.formats import BLOCK_BYTES, PROBE_BYTES, Source

# UTF-32 comes first, since its byte-order mark begins with that of UTF-16.
WIDE = ["utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"]
CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b]")  # Tabs, line ends and DOS's end mark may occur.

WESTERN = "cp1252"
CENTRAL = "cp1250"
WESTERN_ODDS = 1.5  # At even odds, the detector takes some French and Italian for Czech.
LIKELY = [
    *[WESTERN, CENTRAL, "cp1254", "cp1257"],
    *["cp932", "euc-jp", "gb18030", "big5", "cp949", "cp1251", "koi8_r", "cp1253"],
    *["cp1255", "cp1256", "cp874", "mac_roman", "cp850"],
]
MOST_WORDS = 200  # More would not change the verdict.
SUGGESTIONS = 3

FOREIGN_WORD = re.compile(rb"(?<![^\s,;\"])[^\s,;\"\x80-\xff]*[\x80-\xff][^\s,;\"]*")
# Signs that stand where Western text puts them: 20 °C, m³, µg, 5 €, l’eau, 1–2, 1 000.
SIGNS = re.compile(
    r"(?<![^\x00-\x7f])(?:°[CFKNSEW]?(?![^\W\d])|µ(?=[A-Za-z])|[€£¥±‰§©®™×\xa0](?![^\x00-\x7f]))"
    r"|(?<=[A-Za-z0-9)])[²³ºª](?![^\W\d])"
    r"|(?<=[A-Za-z])[’·](?![^\W\x00-\x7f](?![a-z]))"
    r"|(?<![^A-Za-z0-9])[–—](?![^A-Za-z0-9])"
    r"|\xa0€"
)
# A Western word takes its accents from one language. Icelandic is absent, as Turkish reads as it.
ALPHABETS = ["àâæçéèêëîïôœùûü", "äöüßé", "áéíóúñü", "áàâãçéêíóôõú", "àèéìòóùíïç", "åäöæøé"]
MISPLACED = re.compile(r"[a-z][À-Þ]|[^\x00-\x7f]{3}|ñ(?![aeiouáéíóú])|õ(?!e)|[ìòù](?=[a-z]{2})")


def unicode_encoding(head: bytes) -> str:
    """Return the form of Unicode that a file's first bytes suggest."""
    for encoding in WIDE:
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    for encoding in WIDE if b"\0" in head else ["utf-8"]:
        text = head.decode(encoding, errors="ignore")
        if not CONTROL.search(text) and (encoding == "utf-8" or re.search(r"\d.*[\r\n]", text)):
            return encoding
    raise ValueError(
        "It holds control bytes, which fit no likely encoding and no format that read_signals "
        "knows: export it as CSV, or name its encoding=."
    )


def legacy_encoding(source: Source) -> str:
    """Return Windows-1252 for a file that is not Unicode, if its words then look Western."""
    words = _foreign_words(source)
    sample = b" ".join(words)
    texts = [_decoded(word, WESTERN) for word in words]
    if all(text and _looks_western(text) for text in texts) and not _looks_central(sample):
        return WESTERN
    readings: dict[str, str] = {}
    for encoding in [*_guesses(sample, LIKELY), WESTERN]:
        if text := _decoded(b" ".join(words[:4]), encoding):
            readings.setdefault(text[:40], encoding)
    shown = [
        f"encoding={encoding!r} gives {text!r}"
        for rank, (text, encoding) in enumerate(readings.items())
        if rank < SUGGESTIONS or encoding == WESTERN
    ]
    advice = f" Of the likeliest, {'; '.join(shown)}." if shown else ""
    raise ValueError(f"Its text is not UTF-8: save it as that, or name its encoding=.{advice}")


def _foreign_words(source: Source) -> list[bytes]:
    """Return the first distinct words that are not ASCII."""
    words: dict[bytes, None] = {}
    searched = 0
    with source.open() as stream:
        while len(words) < MOST_WORDS and searched < PROBE_BYTES:
            block = stream.read(BLOCK_BYTES) + stream.readline(BLOCK_BYTES)
            if not block:
                break
            if not block.isascii():
                words.update(dict.fromkeys(FOREIGN_WORD.findall(block)))
            searched += len(block) if words else 0
    return list(words)[:MOST_WORDS]


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return None


def _looks_western(text: str) -> bool:
    """Say whether all that is not ASCII is a sign in its place, or an accent in a Latin word."""
    text = re.sub(r"^[“‘«„](.*[A-Za-z0-9].*)[”’»“]$", r"\1", text)
    for word in re.findall(r"[A-Za-z\x80-\U0010ffff]+", SIGNS.sub(" ", text)):
        accents = {letter for letter in word.lower() if not letter.isascii()}
        if not accents or word == "à":
            continue
        # Scripts of two bytes to a character read as accents among capitals, or as accents alone.
        latin = re.search(r"[a-z]|[A-Z]{2}", word)
        if not latin or MISPLACED.search(word):
            return False
        if not any(accents <= set(alphabet) for alphabet in ALPHABETS):
            return False
    return True


def _looks_central(sample: bytes) -> bool:
    """Say whether letters such as è and ø are more likely the č and ř of Central Europe."""
    if not re.search("[èêæìøùûœÈØ]", sample.decode(WESTERN)):
        return False
    belief = _guesses(sample, [WESTERN, CENTRAL])
    return belief.get(CENTRAL, 0) > WESTERN_ODDS * belief.get(WESTERN, 0)


def _guesses(sample: bytes, encodings: list[str]) -> dict[str, float]:
    """Return the detector's confidence in each encoding that fits, the likeliest first."""
    import chardet

    found = chardet.detect_all(sample, ignore_threshold=True, include_encodings=encodings)
    return {
        codecs.lookup(guess["encoding"]).name: guess["confidence"]
        for guess in found
        if guess["encoding"]
    }
