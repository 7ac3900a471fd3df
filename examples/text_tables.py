"""Reads a table of text, however a spreadsheet or a person has saved it."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

SPLITS = ["train", "valid", "validation", "val", "dev", "test"]
DELIMITERS = ",;\t|"
INVISIBLE = re.compile(r"[\0\u200b\ufeff\x1a]|\x1b\[[\d;]*m")  # the last are terminal colours


def read_examples(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    """The column "split", in lower case, and these."""
    table = read_columns(path, ["split", *columns])
    table["split"] = table["split"].map(str.lower)
    refuse_lines(path, ~table["split"].isin(SPLITS), f"the split must be one of {SPLITS}")
    if missing := sorted({"train", "test"} - set(table["split"])):
        raise ValueError(f"{path} has no row whose split is {missing[0]!r}.")
    return table


def refuse_lines(path: Path, faulty: pd.Series, fault: str) -> None:
    if faulty.any():
        raise ValueError(f"{path}, line {faulty.idxmax()}: {fault}.")


def read_columns(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    """Those columns, as trimmed strings. The index holds each row's line in the file."""
    text = _text(path)
    for delimiter in DELIMITERS:
        rows = _rows(path, text, delimiter)
        names = ([cell.lower() for cell in cells] for _, cells in rows)
        header = next((cells for cells in names if set(columns) <= set(cells)), None)
        if header is not None:
            break
    else:
        raise ValueError(
            f"{path} has no line that names the columns {list(columns)}, separated by commas, "
            "semicolons, tabs or bars."
        )
    if twice := [name for name in columns if header.count(name) > 1]:
        raise ValueError(f"{path} has more than one column named {twice[0]!r}. Remove one.")
    found = {}
    for line, cells in rows:  # those under the header
        if cells[0].startswith(("#", "```")) or [cell.lower() for cell in cells] == header:
            continue
        if len(cells) > len(header):
            raise ValueError(
                f"{path}, line {line}: there are {len(cells)} cells under {len(header)} names. "
                f"Put quotes around a cell that holds a {delimiter!r}."
            )
        named = dict(zip(header, cells))
        if empty := [name for name in columns if not named.get(name)]:
            raise ValueError(f"{path}, line {line}: the cell for {empty[0]!r} is empty.")
        found[line] = [named[name] for name in columns]
    return pd.DataFrame(found.values(), list(found), list(columns), dtype=object)


def _text(path: Path) -> str:
    raw = path.read_bytes()
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:  # a guess at the encoding could change words in silence
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8. Save the file so.") from error
    except (EOFError, OSError) as error:
        raise ValueError(f"{path} is not a whole gzip file. Fetch it again.") from error
    return INVISIBLE.sub("", unicodedata.normalize("NFC", text))


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Those that are not empty, with their lines' numbers."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [" ".join(cell.split()) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}. Is a quote left open?"
        ) from error
