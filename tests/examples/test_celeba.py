import re

import numpy as np
import pytest
import torch
from PIL import Image

import celeba
import celeba_data
from celeba_tables import read_attributes

NAMES = ["5_o_Clock_Shadow", "Bald", "Smiling"]
LABELS = {f"{n + 1:06}.jpg": [n % 2 == 0, n % 3 == 0, n < 4] for n in range(8)}
SPLITS = [0, 0, 0, 0, 1, 1, 2, 2]
ROWS = [[image, *("1" if flag else "-1" for flag in flags)] for image, flags in LABELS.items()]
OFFICIAL = "\n".join(["8", " ".join(NAMES) + " ", *("  ".join(row) for row in ROWS)]) + "\n"
CSV = "\n".join(",".join(row) for row in [["image_id", *NAMES], *ROWS]) + "\n"


def make_folder(root, layout):
    partition = [f"{image} {split}\n" for image, split in zip(LABELS, SPLITS)]
    if layout == "official":
        images = root / "Img/img_align_celeba"
        files = {
            "Anno/list_attr_celeba.txt": OFFICIAL,
            "Eval/list_eval_partition.txt": "".join(partition),
        }
    else:
        images = root / "img_align_celeba/img_align_celeba"
        partition = "image_id,partition\n" + "".join(partition).replace(" ", ",")
        files = {"list_attr_celeba.csv": CSV, "list_eval_partition.csv": partition}
    images.mkdir(parents=True)
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    for seed, name in enumerate(LABELS):
        Image.fromarray(
            np.random.default_rng(seed).integers(256, size=(218, 178, 3), dtype=np.uint8)
        ).save(images / name)
    return images


@pytest.fixture(autouse=True)
def _no_download(monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("quota exceeded")

    monkeypatch.setattr(celeba_data.datasets, "CelebA", refuse)


@pytest.mark.parametrize(
    ("layout", "mode"),
    [("official", "sum"), ("official", "exact"), ("csv", "features"), ("csv", "sketch")],
)
def test_end_to_end(tmp_path, capsys, layout, mode):
    make_folder(tmp_path / "data", layout)
    arguments = ["--root", f"{tmp_path}/data", "--out", str(tmp_path), "--mode", mode]
    arguments += ["--workers", "0", "--accelerator", "cpu"]
    arguments += ["--attributes", "SMILING", "bald"]
    celeba.main([*arguments, "--epochs", "1"])
    if mode == "exact":
        celeba.main([*arguments, "--steps", "2", "--resume"])
    checkpoint = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == (2 if mode == "exact" else 1)
    assert ("mgda" in checkpoint["optimizer_states"][0]) == (mode != "sum")
    assert set(re.findall(r"mean_error|error/\w+", capsys.readouterr().out)) == {
        "mean_error",
        "error/smiling",
        "error/bald",
    }
    assert Image.open(tmp_path / "conflicts.png").width > 100


SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons": lambda text: re.sub(" +|,", ";", text).encode(),
    "tabs": lambda text: re.sub(" +|,", "\t", text).encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n,,,\n")).encode(),
    "upper case": lambda text: text.upper().encode(),
    "0 and 1": lambda text: text.replace("-1", "0").encode(),
    "exponents": lambda text: re.sub(r"(?<=[ ,-])1\b", "1.0E+00", text).encode(),
    "quoted": lambda text: re.sub(r"[\w.-]+", r'"\g<0>"', text).encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("text", [OFFICIAL, CSV], ids=["official", "csv"])
def test_tables_as_people_save_them(tmp_path, text, saved):
    (tmp_path / "table").write_bytes(SAVED[saved](text))
    assert read_attributes(tmp_path / "table") == ([name.lower() for name in NAMES], LABELS)


def rearranged(change):
    rows = [line.split(",") for line in CSV.splitlines()]
    return "\n".join(",".join(row) for row in change(rows))


LAYOUTS = {
    "image last": lambda rows: [row[1:] + row[:1] for row in rows],
    "image in the middle": lambda rows: [[row[1], row[0], *row[2:]] for row in rows],
    "units": lambda rows: [rows[0], ["file", "-1/1", "-1/1", "-1/1"], *rows[1:]],
    "title and units": lambda rows: [["CelebA"], rows[0], ["", "flag", "flag", "flag"], *rows[1:]],
    "remarks last": lambda rows: [
        [*r, "blurred" if n % 2 else ""] if n else [*r, "note"] for n, r in enumerate(rows)
    ],
    "text first": lambda rows: [["web" if n else "source", *r] for n, r in enumerate(rows)],
    "row numbers": lambda rows: [[str(n) if n else "", *r] for n, r in enumerate(rows)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_tables_as_people_lay_them_out(tmp_path, layout):
    (tmp_path / "table").write_text(rearranged(LAYOUTS[layout]))
    assert read_attributes(tmp_path / "table") == ([name.lower() for name in NAMES], LABELS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<!DOCTYPE html>Quota exceeded", "web page"),
        (CSV.replace("2.jpg,-1", "2.jpg,"), "line 3: '' is not"),
        (CSV.replace("2.jpg,-1", "2.jpg"), "line 3: 2 values for 3"),
        (CSV.replace(",1\n", "\n").replace(",-1\n", "\n"), "line 2: 2 values for 3"),
        (CSV.replace("3.jpg,1", "3.jpg,0"), "line 4: the values must all be"),
        (CSV.replace("3.jpg", "2.jpg"), "twice"),
        ("", "no images"),
    ],
)
def test_broken_tables(tmp_path, text, message):
    (tmp_path / "table").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_attributes(tmp_path / "table")


def test_a_broken_image_is_named(tmp_path):
    images = make_folder(tmp_path, "csv")
    (images / "000002.jpg").write_bytes((images / "000002.jpg").read_bytes()[:900])
    with pytest.raises(OSError, match=r"000002\.jpg is broken"):
        celeba_data.load(tmp_path)[1][0][1]


@pytest.mark.parametrize(("gone", "sizes"), [([5], [4, 1, 2]), ([5, 6, 7, 8], [2, 1, 1])])
def test_it_takes_whichever_images_there_are(tmp_path, capsys, gone, sizes):
    images = make_folder(tmp_path, "csv")
    for number in gone:
        (images / f"{number:06}.jpg").unlink()
    assert list(map(len, celeba_data.load(tmp_path)[1])) == sizes
    assert f"Found {sum(sizes)} of the 8 listed images" in capsys.readouterr().out


def test_the_download(tmp_path, monkeypatch):
    with pytest.raises(
        SystemExit, match=rf"quota exceeded.*list_attr_celeba\.txt.*{tmp_path.name}"
    ):
        celeba.main(["--root", str(tmp_path)])
    monkeypatch.setattr(
        celeba_data.datasets,
        "CelebA",
        lambda *_, **__: make_folder(tmp_path / "celeba", "official"),
    )
    assert list(map(len, celeba_data.load(tmp_path)[1])) == [4, 2, 2]
