"""Finds a column of numbers in a text file as pandas, NumPy or a spreadsheet writes it. `arrays.py` calls this.

A file that could be read in two ways is refused. Throughout, `name` is what a message calls the file, and `titles` are
the words that may head the wanted column. A column of multiplicities may stand beside it.
"""

import csv
import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from .._errors import BadValue

Titles = tuple[str, ...]  # in lower case; messages suggest the first

_COUNTS = {"count", "counts", "multiplicity", "multiplicities"}
# This matches what was meant as a number, also a missing or mistyped one, so that it is not skipped as a title.
_NUMERIC = re.compile(r"[-+−.,]*\d|[-+−]?(nan|inf|infinity|na|n/a|none|null)$|#|[a-z][.,]\d", re.IGNORECASE)
# A comment starts with #, but so do a spreadsheet's errors, which must not be skipped.
_COMMENT = re.compile(r'(?:^\s*")?#(?!(?:DIV/0!|N/A|NUM!|VALUE!|REF!|NAME\?|NULL!)\s*(?:$|[,;"]))')
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+,\d+([eE][-+]?\d+)?")
_FULL_DIGITS = 16  # Python prints as many; "%g" and spreadsheets print fewer
_WHITE_SPACE = " "  # as a delimiter, this stands for any run of white space


class _Field(NamedTuple):
    """The text between two delimiters, with the number of its line."""

    line: int
    text: str


class _Column(NamedTuple):
    """The fields below one title of the header. The title is in lower case, and empty if there is none."""

    title: str
    fields: list[_Field]

    @property
    def texts(self) -> list[str]:
        return [field.text for field in self.fields]


class Numbers(NamedTuple):
    """What a text file holds."""

    values: list[float]
    counts: list[float] | None
    lines: list[int]  # the line of each value
    may_start_with_title: bool  # the first value is a bare 0, which is also how pandas heads an unnamed column
    title: str  # of the column, in lower case; empty if it has none


def read_column(text: str, name: str, titles: Titles, knows_length: bool = False) -> Numbers:
    """Return the one row or column of values in a file. A caller that `knows_length` decides about a leading 0."""
    values, counts, has_header, title = _find_values_and_counts(text, name, titles)
    may_start_with_title = not has_header and _starts_with_bare_zero(values)
    if may_start_with_title and not knows_length:
        values, may_start_with_title = _without_pandas_header(values, name), False
    if any(field.text.lstrip("-").isdigit() for field in values[1:]):  # pandas writes a float with a point
        may_start_with_title = False
    values = _with_decimal_points(values, name)
    counts = _with_decimal_points(counts, name)
    for field in counts:
        if re.fullmatch(r"\d+\.\d{3}", field.text):
            raise BadValue(f"{name}, line {field.line}: the count {field.text!r} has a thousands separator")
    lines = [field.line for field in values]
    return Numbers(_as_numbers(values, name), _as_numbers(counts, name) or None, lines, may_start_with_title, title)


class _Found(NamedTuple):
    """The fields of the wanted column, and of the counts if there are any."""

    values: list[_Field]
    counts: list[_Field]
    has_header: bool = True  # so the first value is certainly no title
    title: str = ""


def _find_values_and_counts(text: str, name: str, titles: Titles) -> _Found:
    """Return the one row or column of values, and that of the counts if any, without titles, headers and indices."""
    lines = {number: _COMMENT.split(line)[0] for number, line in enumerate(text.split("\n"), 1)}
    lines = {number: line for number, line in lines.items() if _has_content(line)}
    if lines and lines[min(lines)].lstrip().startswith("["):  # a printed list or array
        lines = {min(lines): " ".join(lines.values()).strip().strip("[]").replace(",", " ")}
    delimiter = _find_delimiter(list(lines.values()), name, titles)
    rows = [[_Field(number, field) for field in _split(line, delimiter)] for number, line in lines.items()]

    header: list[str] = []
    while rows and _is_header(rows[0], len(rows)):
        if set(titles).intersection(header) and rows[0][0].text.lower() not in titles:
            break  # what follows the title of the values is one of them
        header = [field.text.lower() for field in rows.pop(0)]
    last_row = rows[-1] if rows else []
    for field in last_row:
        if field.text.lower() in ("total", "sum"):
            raise BadValue(f"{name}, line {field.line}: a {field.text!r} is no value; delete that line")

    # The words of a title, such as "Eigenvalues with multiplicity", head no columns.
    is_title = delimiter == _WHITE_SPACE and not set(header) <= {*titles, *_COUNTS}
    if _COUNTS.intersection(header) and not is_title:
        rows = [_padded(row, len(header)) for row in rows]  # a row may end before its count
    elif len(rows) == 1:
        return _values_in_row(rows[0], header)
    return _choose_columns(rows, header, name, titles)


def _has_content(line: str) -> bool:
    if line == '""':  # which is how pandas writes a missing value
        return True
    return bool(line.strip(" \t\xa0,;\"'")) and not line.lower().startswith("sep=")


def _is_numeric(text: str) -> bool:
    return bool(_NUMERIC.match(text))


def _is_index(texts: Sequence[str]) -> bool:
    """Return whether the texts are 0, 1, … or 1, 2, …, in any order."""
    numbers = sorted(int(text) if text.isascii() and text.isdigit() else -1 for text in texts)
    return numbers in (list(range(len(texts))), list(range(1, len(texts) + 1)))


def _find_delimiter(as_written: list[str], name: str, titles: Titles) -> str:
    """Return the delimiter of these lines. The hard part is to tell a comma between fields from a decimal one."""
    # A mark within quotes delimits nothing, so of a quoted field only the first character is kept.
    lines = [re.sub(r'"([^"])[^"]*"', r"\1.0", line).strip(" ").rstrip(",") for line in as_written]

    def holds_numbers(line: str) -> bool:
        rows_have_labels = lines[-1][:1].isalpha()
        return line.rstrip("; \t")[-1:].isdigit() and (rows_have_labels or not line[0].isalpha())

    first = next((index for index, line in enumerate(lines) if holds_numbers(line)), 0)
    header = lines[first - 1] if first else ""
    body = lines[first:]
    for mark in "\t;":
        if any(mark in line for line in body):
            return mark
    with_comma = [line for line in body if "," in line]
    if not with_comma and all(len(line.split()) == 1 for line in body):
        # The rows may have left a column empty, which only the header then shows.
        for line, mark in itertools.product(as_written[:first], "\t;,"):
            words = _split(line.lower(), mark)
            if len(words) > 1 and {*titles, *_COUNTS}.intersection(words):
                return mark
    if all(re.search(r"\d +[-\d]", line) for line in with_comma):
        return _WHITE_SPACE
    if re.search(r",\S", header) or not all(_DECIMAL_COMMA.fullmatch(line) for line in with_comma):
        return ","
    wholes = [line.partition(",")[0] for line in body]
    fractions = [line.partition(",")[2] for line in body]
    # Decimals end in a 0 only if all numbers have equally many.
    are_counts = len(set(map(len, fractions))) > 1 and any(re.fullmatch(r"\d+0", text) for text in fractions)
    if not header and with_comma == body and (_is_index(wholes) or are_counts):
        raise BadValue(
            f"{name} has lines such as {body[-1]!r}, which may be two whole numbers, or one number with a "
            "decimal comma; add a header, or use decimal points"
        )
    return ";"  # no line has one, so each stays a single number with a decimal comma


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _WHITE_SPACE:
        fields = line.split()
    else:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    fields = [field.strip().strip("\"'").strip() for field in fields]
    fields[-1] = fields[-1].rstrip(",;")
    return fields


def _padded(row: list[_Field], width: int) -> list[_Field]:
    return row + [_Field(row[0].line, "")] * (width - len(row))


def _filled(row: list[_Field]) -> list[str]:
    return [field.text for field in row if field.text]


def _is_header(row: list[_Field], rows_left: int) -> bool:
    """Return whether the first of so many remaining rows is a title or a header."""
    filled = _filled(row)
    if not any(map(_is_numeric, filled)):
        return bool(filled)
    # pandas numbers the columns that have no name, and leaves the place over its index empty.
    if rows_left == 1 or filled != [str(index) for index in range(len(filled))]:
        return False
    heads_one_row = rows_left == 2 and len(filled) > 1
    return heads_one_row or not row[0].text


def _values_in_row(row: list[_Field], header: list[str]) -> _Found:
    """Return the values of a file that has one row, without a label in front of them."""
    while len(row) > 1 and not row[-1].text:
        row = row[:-1]
    if len(header) <= 1:
        return _Found(row, [], has_header=False) if _is_numeric(row[0].text) else _Found(row[1:], [])
    first_has_no_title = not header[0] or len(header) == len(row) - 1
    return _Found(row[1:] if first_has_no_title or not _is_numeric(row[0].text) else row, [])


def _choose_columns(rows: list[list[_Field]], header: list[str], name: str, titles: Titles) -> _Found:
    """Return the column of values, and that of the counts if there is one."""
    width = max(map(len, rows), default=1)
    if not header and _starts_with_title(rows):
        rows = rows[1:]
    columns = _filled_columns(rows, header, width, name, titles)
    if len(columns) <= 1:
        title, fields = columns[0] if columns else _Column("", [])
        return _Found(fields, [], bool(header), title)

    counts = next((column for column in columns if column.title in _COUNTS), None)
    others = [column for column in columns if column is not counts]
    candidates = [column for column in others if column.title in titles]
    if len(candidates) != 1:
        candidates = [column for column in others[:-1] if not _holds_labels(column, header)] + [others[-1]]
    if len(candidates) > 1:
        line = next((row[0].line for row in rows if len(_filled(row)) > 1), rows[0][0].line)
        raise BadValue(
            f"{name}, line {line}: there are {len(candidates)} columns of numbers; keep one, or head it {titles[0]!r}, "
            "and any multiplicities 'count'"
        )
    return _Found(candidates[0].fields, [] if counts is None else counts.fields, title=candidates[0].title)


def _starts_with_title(rows: list[list[_Field]]) -> bool:
    """Return whether the first row is a title with a number in it, such as "Run 3", which `_is_header` lets pass."""
    if len(rows) <= 3 or len(_filled(rows[0])) <= 1:
        return False
    return not _is_numeric(rows[0][0].text) and all(_is_numeric(row[0].text) for row in rows[1:])


def _filled_columns(
    rows: list[list[_Field]], header: list[str], width: int, name: str, titles: Titles
) -> list[_Column]:
    """Return the columns that hold anything, and refuse an empty one that should hold the values or the counts."""
    # A short header lacks the titles of the index, on the left. A longer one is a title, and heads no columns.
    heads = [""] * (width - len(header)) + header if len(header) <= width else [""] * width
    transposed = zip(*(_padded(row, width) for row in rows), strict=True)
    columns = [_Column(title, list(fields)) for title, fields in zip(heads, transposed, strict=False)]
    filled = [column for column in columns if any(column.texts)]
    lacks_values = all(column.title in _COUNTS or _is_index(column.texts) for column in filled)
    for column in columns:
        is_needed = column.title in _COUNTS or (lacks_values and column.title in (*titles, "0"))
        if is_needed and not any(column.texts):
            raise BadValue(
                f"{name}, line {rows[0][0].line}: the column {column.title!r} is empty; fill it in, or delete it"
            )
    return filled


def _holds_labels(column: _Column, header: list[str]) -> bool:
    """Return whether a column only numbers or names the rows."""
    texts = column.texts
    has_index_title = bool(header) and column.title in ("", "index", "unnamed: 0")
    if has_index_title and all(text.isdigit() for text in texts):
        return True
    return _is_index(texts) or not any(map(_is_numeric, texts))


def _starts_with_bare_zero(fields: list[_Field]) -> bool:
    """Return whether a "0" is followed by numbers, as in a file of pandas's with an unnamed column."""
    are_numbers = all(re.fullmatch(r"-?[\d.,]+(e[-+]?\d+)?", field.text) for field in fields[1:])
    return len(fields) > 1 and fields[0].text == "0" and are_numbers


def _without_pandas_header(fields: list[_Field], name: str) -> list[_Field]:
    """Drop a spectrum's leading "0" if it is a title. pandas writes an eigenvalue of zero as 0.0."""
    texts = [field.text.replace(",", ".") for field in fields[1:]]
    with suppress(ValueError):
        values = [float(text) for text in texts]
        if len(set(values)) > 2 and values == sorted(values, reverse=True):  # no falling list begins with 0
            return fields[1:]
    if not all("." in text or "e" in text for text in texts):
        return fields
    digits = max(len(re.sub(r"e.*|\D", "", text).lstrip("0")) for text in texts)
    if digits >= _FULL_DIGITS or any(text.endswith(".0") for text in texts):
        return fields[1:]
    raise BadValue(
        f"{name} starts with a bare 0, which is how pandas heads an unnamed column; "
        "delete it, or write 0.0 if it is an eigenvalue"
    )


def _with_decimal_points(fields: list[_Field], name: str) -> list[_Field]:
    """Turn decimal commas into points, and refuse a comma that could separate thousands."""
    with_comma = [field for field in fields if "," in field.text]
    could_group = all(re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?", field.text) for field in with_comma)
    if with_comma and (could_group or any("." in field.text for field in fields)):
        raise BadValue(
            f"{name}, line {with_comma[0].line}: the comma in {with_comma[0].text[:40]!r} may separate thousands or "
            "decimals; write the numbers with decimal points and no thousands separator"
        )
    return [field._replace(text=field.text.replace(",", ".").replace("−", "-")) for field in fields]


def _as_numbers(fields: list[_Field], name: str) -> list[float]:
    numbers = []
    for field in fields:
        try:
            numbers.append(float(field.text))
        except ValueError:
            raise BadValue(f"{name}, line {field.line}: {field.text[:40]!r} is not a number") from None
    return numbers
