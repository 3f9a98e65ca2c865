"""Reads the raw columns in SQL as `predict` reads a file, whatever types the table gives them."""

import re
import unicodedata
from collections.abc import Iterator

from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata.encoding.column import Column
from nestdata.encoding.features import TableEncoding
from nestdata.encoding.known import KnownColumns
from nestdata.encoding.levels import UNSEEN
from nestdata.formulas.expressions import columns_in
from nestdata.spelling import MISSING_NUMBERS, NULL_WORDS, plain_number, plainest
from nestdata.sql.query import NestedSelect, lookup, number

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_TIMESTAMP = re.compile(rf"{_DATE.pattern}[ T]\d\d:\d\d.*")
_WHOLE = re.compile("[+-]?[0-9]+")
_DIGITS = "0123456789+-.e"
_MIDNIGHTS = (" 00:00:00", " 00:00:00+00", "T00:00:00")


def read_columns(query: NestedSelect, table: TableEncoding) -> dict[str, str]:
    """For each column of the model, the query's column with its number or with the code of its level."""
    for column in table.columns:
        _check_exportable(column)
    in_offsets = {name for offset in table.terms.offsets for name in columns_in(offset.argument)}
    fills = {c.name: "NULL" if c.name in in_offsets else number(c.fill) for c in table.columns}
    cells = {
        column.name: query.add("text", _text(query, column.name))
        if column.is_text
        else query.add("number", read_number(query, column.name, fills[column.name], table.missing))
        for column in table.columns
    }
    query.next_layer()
    wholes = {column.name: _whole(query, column, cells[column.name]) for column, _ in table.text_spans}
    query.next_layer()
    known = KnownColumns(table, ())
    for index, (column, _) in enumerate(table.text_spans):
        spellings = list(dict.fromkeys([*_spellings(column), *NULL_WORDS, *table.missing]))
        codes = dict(zip(spellings, known.codes_of(index, spellings).tolist(), strict=True))
        for digit, word in (("0", "False"), ("1", "True")):  # SQLite has no booleans
            if codes.get(digit, UNSEEN) == UNSEEN and word in codes:
                codes[digit] = codes[word]
        found = _lookup(query, cells[column.name], codes)
        if whole := wholes[column.name]:
            found += ", " + _lookup(
                query, whole, {text: codes[text] for text in codes if _WHOLE.fullmatch(text)}
            )
        cells[column.name] = query.add("code", f"COALESCE({found}, {table.stand_in(column)})")
    query.next_layer()
    return cells


def read_number(query: NestedSelect, name: str, fill: str = "NULL", missing: list[str] | None = None) -> str:
    """A word gives NULL, where SQLite's CAST would make 0 of it."""
    text, value = f"lower({_text(query, name)})", query.dialect.number.format(query.raw(name))
    words = sorted({word.lower() for word in (*MISSING_NUMBERS, "-nan", *(missing or ()))})
    if markers := [number(float(plain)) for word in missing or () if (plain := plain_number(word, "."))]:
        value = f"CASE WHEN {value} IN ({', '.join(markers)}) THEN {fill} ELSE {value} END"
    is_number = f"ltrim({{}}, '{_DIGITS}') = ''".format
    gaps = f"WHEN {text} IN ({', '.join(map(query.string, words))}) THEN {fill}"
    # The usual cell is settled by the first branch, unless a word such as "-" could be taken for a number.
    usual = is_number(f"NULLIF(CAST({query.raw(name)} AS TEXT), '')")
    first = "" if any(word and not word.strip(_DIGITS) for word in words) else f"WHEN {usual} THEN {value} "
    return (
        f"CASE {first}{gaps} WHEN {is_number(text)} THEN {value} "
        f"WHEN {text} = 'true' THEN 1 WHEN {text} = 'false' THEN 0 END"
    )


def _text(query: NestedSelect, name: str) -> str:
    return f"COALESCE(trim(CAST({query.raw(name)} AS TEXT)), '')"


def _check_exportable(column: Column) -> None:
    if column.bits:
        problem = "is hashed, and the databases lack its hash function; train without hashing it"
    elif column.unit:
        problem = f"is in {column.unit}, which a database does not read as a number; train on plain numbers"
    elif any(map(_TIMESTAMP.fullmatch, column.levels or ())):
        problem = "has timestamps as levels, whose text depends on the database's time zone; train on text"
    else:
        return
    raise InputError(f"cannot export the column {quoted(column.name)}: it {problem}")


def _spellings(column: Column) -> Iterator[str]:
    """The texts that a database may give for the levels."""
    for level in column.levels or ():
        yield from (level, plainest(level), unicodedata.normalize("NFD", level))
        if level in ("True", "False"):
            yield from (level.lower(), level.upper())
        elif _DATE.fullmatch(level):
            yield from (level + time for time in _MIDNIGHTS)


def _whole(query: NestedSelect, column: Column, text: str) -> str | None:
    """A database may write the level 2 as 2.0 or 2.00. This column has 2 for those, and is otherwise NULL."""
    if not any(_WHOLE.fullmatch(plainest(level)) for level in column.levels or ()):
        return None
    bare = f"rtrim({text}, '0')"
    return query.add("whole", f"CASE WHEN {bare} LIKE '%.' THEN rtrim({bare}, '.') END")


def _lookup(query: NestedSelect, text: str, codes: dict[str, int]) -> str:
    results = {spelling: str(code) for spelling, code in codes.items() if code != UNSEEN}
    return lookup(text, results, query.string, (f"substr({text}, length({text}) - 1)", lambda key: key[-2:]))
