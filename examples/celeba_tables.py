"""Reads CelebA's two tables, in the official form or as CSV, however they were saved."""

import codecs
import csv
import re
import warnings
from pathlib import Path
from typing import NamedTuple

IMAGE_NAME = re.compile(r"[^\s,;]+\.(jpe?g|png)")
IMAGE_COLUMN = re.compile(r"(image|file)[ _]?(id|name)?|id|name")
INDEX_COLUMN = re.compile(r"|index|id|row|no\.?|nr\.?|unnamed.*")
NUMBER = re.compile(r"[-+(\d.,e)]+")
UNIT = re.compile(r"^$|[(\[/]|^unit")
# A column of these is an attribute that we cannot read, and must not be dropped as a remark.
FLAGS_IN_WORDS = {"yes", "no", "y", "n", "t", "f", "x"}
BLANKS = r"[\s\u200b\ufeff]"


class Table(NamedTuple):
    header: list[str]
    rows: dict[str, tuple[int, list[int]]]  # by image: the line's number, and its values


def _lines(path: Path) -> list[str]:
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if text.lstrip().startswith("<"):
        raise ValueError(f"{path} is a web page (a download quota notice?). Fetch the file again.")
    return text.lower().replace("\u2212", "-").rstrip("\x1a").splitlines()


def _cells(line: str) -> list[str]:
    delimiter = max(",;|", key=line.count)
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if delimiter in line
        else line.split()
    )
    cells = [re.sub(f"^{BLANKS}+|{BLANKS}+$", "", cell).strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _integer(cell: str) -> int | None:
    try:
        number = float({"true": "1", "false": "0"}.get(cell, cell).replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() else None


def _image_column(cells: list[str]) -> int | None:
    return next((i for i, cell in enumerate(cells) if IMAGE_NAME.fullmatch(cell)), None)


def _find_header(above: list[list[str]], width: int) -> list[str]:
    """Of the lines above the images, it is the last that names each column, and each differently.

    A title has too few cells, and a row of units repeats itself or has gaps.
    """
    named = [cells for cells in above if sum(map(bool, cells)) >= min(width - 2, 2)]
    for cells in named:
        if len(cells) >= width - 2 and any(map(IMAGE_COLUMN.fullmatch, cells)):
            return cells
    distinct = [c for c in named if len(set(c)) == len(c) and not any(map(UNIT.search, c))]
    return (distinct or named or [[]])[-1]


def _read_rows(path: Path) -> tuple[list[list[str]], dict[int, list[str]]]:
    """The lines above the first image, and the images' rows by their line's number."""
    above: list[list[str]] = []
    rows: dict[int, list[str]] = {}
    for number, cells in enumerate(map(_cells, _lines(path)), 1):
        if not cells or cells[0].startswith("#") or cells in above:
            continue
        if _image_column(cells) is not None:
            rows[number] = cells
        elif rows:
            raise ValueError(f"{path}, line {number}: expected an image's name, not {cells[0]!r}.")
        else:
            above.append(cells)
    if not rows:
        raise ValueError(f"{path} lists no images. Each row needs a name like 000001.jpg.")
    stated = [int(cells[0]) for cells in above if len(cells) == 1 and cells[0].isdigit()]
    if stated and stated[-1] != len(rows):
        message = f"{path} says {stated[-1]} images but lists {len(rows)}. Is it cut off?"
        warnings.warn(message, stacklevel=3)
    return above, rows


def _read_table(path: Path) -> Table:
    """Names come back in lower case. Columns of text or of row numbers are dropped."""
    above, rows = _read_rows(path)
    first = next(iter(rows.values()))
    at, width = _image_column(first) or 0, max(map(len, rows.values()))
    header = _find_header(above, width)
    # The official header does not name the images' column; a CSV header does.
    if not (at < len(header) and re.search("image|file|^id$|^name$|^$", header[at])):
        header = [*header[:at], "image", *header[at:]]

    def column(index: int) -> list[str]:
        return [cells[index] for cells in rows.values() if index < len(cells) and cells[index]]

    def is_text(index: int) -> bool:
        cells = column(index)
        if any(_integer(cell) is not None or NUMBER.fullmatch(cell) for cell in cells):
            return False
        return bool(cells) and not set(cells) <= FLAGS_IN_WORDS

    dropped = {at, *filter(is_text, range(width))}
    counts = [_integer(cell) for cell in column(0)]
    if at > 0 and (INDEX_COLUMN.fullmatch(header[0]) or len(set(counts)) == len(counts) > 3):
        dropped.add(0)

    table: dict[str, tuple[int, list[int]]] = {}
    for number, cells in rows.items():
        where = f"{path}, line {number}"
        if _image_column(cells) != at:
            raise ValueError(
                f"{where}: the image's name is not in column {at + 1}, as it is above."
            )
        if cells[at] in table:
            raise ValueError(f"{where}: {cells[at]} is listed twice. Remove one.")
        kept = [cell for index, cell in enumerate(cells) if index not in dropped]
        if None in (values := list(map(_integer, kept))):
            cell = kept[values.index(None)]
            raise ValueError(
                f"{where}: {cell!r} is not a whole number. Mend it, or drop that column."
            )
        table[cells[at]] = number, values
    return Table([name for index, name in enumerate(header) if index not in dropped], table)


def read_attributes(path: Path) -> tuple[list[str], dict[str, list[bool]]]:
    names, rows = _read_table(path)
    negatives = set()
    for number, values in rows.values():
        if len(values) != len(names):
            raise ValueError(
                f"{path}, line {number}: {len(values)} values for {len(names)} named attributes."
            )
        negatives |= set(values) - {1}
        if not (negatives <= {0} or negatives <= {-1}):
            raise ValueError(f"{path}, line {number}: the values must all be 0/1, or all be -1/1.")
    if len(set(names)) < len(names):
        raise ValueError(f"{path}: the header names an attribute twice.")
    flags = {image: [value == 1 for value in values] for image, (_, values) in rows.items()}
    return [name.replace(" ", "_") for name in names], flags


def read_partition(path: Path) -> dict[str, int]:
    """0 for training, 1 for validation, 2 for the test."""
    rows = _read_table(path).rows
    for number, values in rows.values():
        if values not in ([0], [1], [2]):
            raise ValueError(f"{path}, line {number}: expected one of 0, 1 and 2, not {values}.")
    return {image: values[0] for image, (_, values) in rows.items()}
