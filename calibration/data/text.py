"""From bytes to rows of cells, and from rows to the table among them."""

import codecs
import csv
import io
import re
from collections import Counter, deque
from contextlib import suppress
from typing import NamedTuple

from calibration.data.cells import count, is_value, normalise
from calibration.data.heading import unusual_header
from jfilter import InputError

Row = tuple[int, list[str]]  # line number and cells

_HEADER_WORDS = {"date", "time", "year", "id", "t", "rating", "value", "start", "end", "exposure"}
_REMARK = re.compile(
    r"(#|\*|```|©|(sources?|notes?|totals?|sum|generated|exported|end of)\b)", re.I
)
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 gb18030 cp932 cp949 big5 latin_1".split()  # noqa: SIM905
_STRAYS = {0xDC00 + x: bytes([x]).decode("cp1252", "replace") for x in range(0x80, 0x100)}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Body(NamedTuple):
    header: list[str]
    rows: list[Row]
    notes: list[str]
    titles: list[str]  # the lines above and below


def decode(data: bytes, name: str, asked: str | None = None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding is in doubt. A byte order mark settles it."""
    marked = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    text, notes = (
        _as_asked(data, name, asked) if asked and not marked else _guess(data, name, marked)
    )
    if "\0" in text:
        raise InputError(f"{name} is not a text file; save it as CSV, xlsx or Parquet")
    return text.rstrip("\x1a"), notes


def as_utf8(data: bytes, name: str, asked: str | None) -> tuple[bytes, list[str]]:
    """`decode` for tables, which can be large: one that is UTF-8 already is not copied."""
    if not (asked or b"\0" in data or data.endswith(b"\x1a")):
        pieces = (data[i : i + 2**20] for i in range(0, len(data), 2**20))
        with suppress(UnicodeDecodeError):
            deque(codecs.iterdecode(pieces, "utf-8"), maxlen=0)
            return data, []
    text, notes = decode(data, name, asked)
    return text.encode(errors="surrogatepass"), notes


def from_utf8(content: bytes) -> str:
    return content.decode("utf-8-sig", "surrogatepass")


def _as_asked(data: bytes, name: str, encoding: str) -> tuple[str, list[str]]:
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown; try cp1252, gbk or utf-8") from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(f"{name}, line {line}: the text is not {encoding}") from None
    usual = data.decode("utf-8", "replace")
    doubtful = usual != text and "\ufffd" not in usual and not text.isascii()
    return text, [f"{name} may be UTF-8; {encoding} gives {_example(text)!r}."] * doubtful


def _example(text: str) -> str:
    found = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    return found[0] if found else ""


def _guess(data: bytes, name: str, marked: list[str]) -> tuple[str, list[str]]:
    if not marked and data[:400].count(0) > len(data[:400]) / 4:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    valid = "" if marked else data.decode("utf-8", "ignore")
    broken = len(data) - len(valid.encode())
    if 0 < broken < sum(letter > "\x7f" for letter in valid):
        return data.decode("utf-8", "surrogateescape").translate(_STRAYS), [
            f"{name} is UTF-8 but for {count(broken, 'stray byte')}, read as cp1252. "
            "If that is wrong, give --encoding."
        ]
    # Western text has its accents singly; runs of them mean another script.
    western = ["cp1252"] * (re.search(rb"[\x80-\xff]{4}", data) is None)
    for encoding in marked or ["utf-8", *western]:
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            break
    else:
        from charset_normalizer import from_bytes

        if (guess := from_bytes(data, cp_isolation=_CODE_PAGES).best()) is None:
            raise InputError(
                f"{name} is not a text file in a known encoding; give --encoding, or save it as "
                "CSV, xlsx or Parquet"
            )
        text, encoding = str(guess), guess.encoding
    if encoding.startswith("utf"):
        return text, []
    return text, [
        f"{name} is not UTF-8; read as {encoding}, which gives {_example(text)!r}. "
        "If that is wrong, give --encoding."
    ]


def split(text: str, name: str) -> tuple[list[Row], str]:
    """Rows of cells, and the delimiter: the one that gives most rows the same width."""
    text = re.sub(r"\r+\n|\r", "\n", text)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return _parse(text, declared[1], name)[1:], declared[1]
    head = "\n".join([line for line in text[:200_000].split("\n") if line.strip()][:200])
    lines = [line.strip().strip('"') for line in head.split("\n")]
    first = next((i for i, line in enumerate(lines) if is_value(line)), len(lines))
    # One column whose values hold commas or spaces, as in 1851,2 or 3 Nov 2023.
    lone = sum(map(is_value, lines)) > (len(lines) - first) / 2
    if lone and not (first and "," in lines[first] and "," in lines[first - 1]):
        return _parse(text, "\x1f", name), ""

    def agreement(delimiter: str) -> int:
        widths = Counter(len(cells) for _, cells in _parse(head, delimiter, name, strict=False))
        return max((n for width, n in widths.items() if width > 1), default=0)

    for options in ("\t;|,", " "):
        delimiter = max(options, key=agreement)
        if agreement(delimiter) > len(lines) / 2 or (len(lines) < 8 and agreement(delimiter) > 1):
            return _parse(text, delimiter, name), delimiter
    return _parse(text, "\x1f", name), ""


def _parse(text: str, delimiter: str, name: str, strict: bool = True) -> list[Row]:
    if delimiter == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows after it.
            if strict and reader.line_num > line and _swallows(cells, delimiter, rows):
                raise csv.Error("a quotation mark is not closed")
            rows.append((line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{name}, line {line}: {error}") from None
    return rows


def _swallows(cells: list[str], delimiter: str, before: list[Row]) -> bool:
    """Whether a cell that spans lines holds what looks like whole rows."""
    width = len(before[-1][1]) if before else 0
    later = [line for cell in cells for line in cell.split("\n")[1:]]
    whole = any(line.count(delimiter) >= width - 1 for line in later)
    return bool(width) and (len(cells) < width or whole)


def find_body(rows: list[Row], name: str) -> Body:
    """Separate the header and data from titles, comments, empty rows and footers."""
    blank = {line for line, cells in rows if not any(cells)}
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise InputError(f"{name} is empty")
    filled = [sum(map(bool, cells)) for _, cells in rows]
    usual = max(Counter(filled[:500]).items(), key=lambda item: (item[1], item[0]))[0]

    def named(i: int) -> bool:
        words = (word for cell in rows[i][1] for word in re.findall(r"[^\W_]+", cell.casefold()))
        whole = any(normalise(cell) in _HEADER_WORDS for cell in rows[i][1])
        return whole or (not holds_values(i) and any(x in _HEADER_WORDS for x in words if x != "t"))

    def holds_values(i: int) -> bool:
        return any(map(is_value, rows[i][1]))

    wide = (i for i, n in enumerate(filled) if n >= usual)
    above = []
    for first in wide:
        if holds_values(first) and not named(first):
            break
        above.append(first)
    # A name we know decides, even in a comment.
    known = [i for i in above if named(i) and not (holds_values(i) and i != above[-1])]
    # In a table of several columns the first full row is the header: titles are narrower.
    top = known[-1] if known else None
    if above and not known:
        top = above[-1 if usual == 1 and holds_values(first) else 0]
    if top is None and first and filled[first - 1] > 1 and not holds_values(first - 1):
        top = first - 1  # a header with unnamed columns

    notes = []
    if unusual := unusual_header([cells for _, cells in rows[:500]]):
        skipped, begin, header = unusual
        header = [header[0].lstrip("# "), *header[1:]]
    elif top is None:
        begin = skipped = next(i for i in range(len(rows)) if holds_values(i))
        header = [""] * len(rows[first][1])
        notes.append(f"{name} has no header; its columns are called column1, column2 and so on.")
    else:
        begin, skipped, header = top + 1, top, [cell.lstrip("# ") for cell in rows[top][1]]
    if skipped:
        notes.append(f"{name}: skipped {count(skipped, 'title line')} above the table.")

    def is_footer(i: int) -> bool:
        line, cells = rows[i]
        alone = filled[i] == 1 and bool(cells[0]) and not is_value(cells[0])
        if filled[i] <= max(usual - 1, 1) and _REMARK.match(cells[0]):
            return True
        apart = line - 1 in blank or (usual > 1 and len(cells) == 1 and " " in cells[0])
        return normalise(cells[0]) in ("total", "sum") or (alone and apart)

    end = len(rows)
    while end > begin and is_footer(end - 1):
        end -= 1
    if end < len(rows):
        notes.append(f"{name}: skipped a footer from line {rows[end][0]} on.")
    body = [
        row
        for row, n in zip(rows[begin:end], filled[begin:end], strict=True)
        if row[1] != header and not (n == 1 and row[1][0].startswith("#") and row[1][0][1:2] != "N")
    ]
    if len(body) < end - begin:
        strays = count(end - begin - len(body), "comment or repeated header")
        notes.append(f"{name}: skipped {strays}.")
    for line, cells in body:
        if any(cells[len(header) :]):
            raise InputError(
                f"{name}, line {line}: {len(cells)} cells under {count(len(header), 'column')}; "
                "quote any value that contains the delimiter"
            )
    titles = [" ".join(filter(None, cells)) for _, cells in rows[:skipped] + rows[end:]]
    return Body(header, body, notes, titles)
