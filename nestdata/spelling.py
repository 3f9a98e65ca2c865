"""What the text of one cell means. `decimal` is the file's decimal mark, or None if nothing shows it."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

from nestdata.times import time_level

NOT_AVAILABLE = frozenset({"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "?"})
"""Spellings of "no value" that nobody means as a class."""
MISSING_NUMBERS = NOT_AVAILABLE | {"", "None"}
NULL_WORDS = ("NA", "\\N")
"""What R and databases write for an empty cell."""
BOOLEANS = {"false": False, "true": True}

_MISSING_FOLDED = frozenset(word.lower() for word in MISSING_NUMBERS)
NO_WORDS = _MISSING_FOLDED | BOOLEANS.keys()
"""In lower case, the texts without digits that a column of numbers may hold."""
_PLAIN = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_INFINITE = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([ '’{other}])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark or '.'}][0-9]*)?"
    )
    for mark, other in ((".", ","), (",", "."), (None, ""))
}
_DECORATED = re.compile(
    r"""(?:[-+(='" $€£¥₹]|R\$|USD|EUR|GBP|CHF)*+[.,]?\d[\d .,'’]*+(?:[-)" %$€£¥₹]|USD|EUR)*+"""
)
_CURRENCY = r"(?:R|US|CA?|AU?|NZ|HK)?\$|[€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF"
_AMOUNT = re.compile(
    rf"(?P<sign>[-−+]?) ?(?P<before>{_CURRENCY})? *+(?P<open>\(?)"
    r"(?P<number>[-−+]?[0-9.,](?:[0-9.,'’]| [0-9])*+)"
    rf" ?(?P<after>{_CURRENCY}|%)?(?P<close>\)?)"
)
_NUMBER_START = re.compile(r"(?:\W|USD|EUR|GBP|CHF|[A-Z]{1,2}\$)*+(?:\d|(?i:inf))")
_PADDED = re.compile(r"0[0-9]++")
_WHOLE = re.compile(r"([+-]?[0-9]+)\.0*")
_INVISIBLE = {0x200B: None, 0x200E: None, 0x200F: None, 0xFEFF: None, 0xA0: " ", 0x2009: " ", 0x202F: " "}


def tidy(text: str) -> str:
    """Remove the differences that a reader cannot see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def is_plain_number(text: str) -> bool:
    return _PLAIN.fullmatch(text) is not None


def plain_number(text: str, decimal: str | None) -> str | None:
    """The number as Python spells it, or None if the text is not a number."""
    text = text.replace("−", "-")
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    return text if is_plain_number(text) or _INFINITE.fullmatch(text) else None


def split_unit(text: str) -> tuple[str, str]:
    """`($5)` is "-5" and "$". A text without a currency or per cent sign comes back as it is, with ""."""
    in_brackets = text.startswith("(") and text.endswith(")")  # as accountants write a loss
    match = _AMOUNT.fullmatch(text[1:-1] if in_brackets else text)
    if (
        not match
        or bool(match["before"]) == bool(match["after"])
        or len(match["open"]) != len(match["close"])
    ):
        return text, ""
    sign = "-" * in_brackets + match["sign"] + "-" * len(match["open"])
    return sign + match["number"], match["before"] or match["after"]


def read_amount(text: str, decimal: str | None) -> tuple[float, str] | None:
    """A number with a currency or per cent sign, and that sign. 12% is 0.12."""
    number, unit = split_unit(text)
    if not unit or (plain := plain_number(number, decimal)) is None:
        return None
    return float(plain + "e-2" * (unit == "%")), unit


def is_padded(text: str) -> bool:
    """Whether it is digits with a leading zero, as codes are written and quantities are not."""
    return _PADDED.fullmatch(text) is not None


def read_number(text: str, decimal: str | None, missing: Collection[str] = ()) -> float | None:
    """NaN for a missing value, None for a word."""
    folded = text.lower()
    if folded in _MISSING_FOLDED or text in missing:
        return math.nan
    if folded in BOOLEANS:
        return float(BOOLEANS[folded])
    plain = plain_number(text, decimal)
    return None if plain is None else float(plain)


def starting_like_numbers(texts: Iterable[str]) -> list[str]:
    """A quick sieve, which every text passes that resembles a number or is an amount."""
    return list(filter(_NUMBER_START.match, texts))


def resembles_number(text: str) -> bool:
    """Whether a person would call it a number, as with `$5`, `12%` or the other decimal mark."""
    return bool(_DECORATED.fullmatch(text) or plain_number(text, ".") or plain_number(text, ","))


def spelling_of(text: str, decimal: str | None, missing: Collection[str] = ()) -> str:
    """A cell as a level, without what depends on the program that wrote it: True or TRUE, 2.5 or 2,5."""
    if text in missing:
        return ""
    if text.lower() in BOOLEANS:
        return text.capitalize()
    if decimal == "," and "," in text:
        text = plain_number(text, decimal) or text
    return time_level(text) or text


def plainest(spelling: str) -> str:
    """2 for 2.0 and 2.00, which are one level unless a file tells them apart."""
    whole = "." in spelling and _WHOLE.fullmatch(spelling)
    return whole[1] if whole else spelling


def level_of(text: str, decimal: str | None, missing: Collection[str] = ()) -> str:
    """One spelling for a value that programs write in several."""
    return plainest(spelling_of(text, decimal, missing))


def folded(name: str) -> str:
    """`Blood Type`, `blood_type` and ` BLOOD  TYPE` are one name."""
    return re.sub(r"[\s_]+", " ", tidy(name).casefold())
