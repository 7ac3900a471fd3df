"""Reads CelebA's two tables, in the official form or as CSV, however they were saved."""

import codecs
import csv
import re
import warnings
from pathlib import Path
from typing import NamedTuple

IMAGE_NAME = re.compile(r"[^\s,;]+\.(jpe?g|png)")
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


def _integer(cell: str, where: str) -> int:
    cell = {"true": "1", "false": "0"}.get(cell, cell)
    if not (whole := re.fullmatch(r"([-+]?\d+)([.,]0*)?", cell)):
        raise ValueError(f"{where}: {cell!r} is not a whole number. Mend it, or drop that column.")
    return int(whole[1])


def _read_table(path: Path) -> Table:
    """Names come back in lower case. An index column before the image's name is dropped."""
    header, rows, stated, before = [], {}, None, 1
    for number, line in enumerate(_lines(path), 1):
        cells = _cells(line)
        if not cells or cells[0].startswith("#") or cells == header:
            continue
        at = next((i for i, cell in enumerate(cells[:2]) if IMAGE_NAME.fullmatch(cell)), None)
        if at is None and not rows:
            stated = int(cells[0]) if len(cells) == 1 and cells[0].isdigit() else stated
            header = cells
            continue
        if at is None:
            raise ValueError(f"{path}, line {number}: expected an image's name, not {cells[0]!r}.")
        if cells[at] in rows:
            raise ValueError(f"{path}, line {number}: {cells[at]} is listed twice. Remove one.")
        where = f"{path}, line {number}"
        rows[cells[at]] = number, [_integer(cell, where) for cell in cells[at + 1 :]]
        before = at + 1
    if not rows:
        raise ValueError(
            f"{path} lists no images. Each row must start with a name like 000001.jpg."
        )
    if stated not in (None, len(rows)):
        warnings.warn(
            f"{path} says {stated} images but lists {len(rows)}. Is it cut off?", stacklevel=2
        )
    # The official header does not name the images' column; a CSV header does.
    names_images = header and re.search(
        "image|file|^id$|^name$|^$", header[min(before, len(header)) - 1]
    )
    return Table(header[before:] if names_images else header, rows)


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
