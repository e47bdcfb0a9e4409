"""Read a PDF of the book, and list what is wrong with it. Nothing here asks the browser that printed it."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from PIL import Image, ImageOps

_MARGIN_MM, _A4_MM = 25, 210


def bookmarks(reader, outline=None, depth=0):
    """Each one's depth, title and page, counted from 1."""
    for item in reader.outline if outline is None else outline:
        if isinstance(item, list):
            yield from bookmarks(reader, item, depth + 1)
        else:
            yield depth, item.title, reader.get_destination_page_number(item) + 1


def links(page):
    return [link.get_object() for link in page.get("/Annots", ())]


def letters(text):
    """Text without the spaces, which a PDF does not store."""
    return re.sub(r"\s", "", text)


def faults(reader, texts):
    """Pairs of a page and a fault. `texts` holds each page's text."""
    found, places = [], reader.named_destinations
    folders = [Path.home(), sys.prefix, tempfile.gettempdir(), Path(__file__).parents[2]]
    unwanted = [rf"(?<![\w.]){re.escape(str(folder))}/" for folder in folders]
    unwanted += ["Show (code|solution)"]
    for number, (page, text) in enumerate(zip(reader.pages, texts, strict=True), 1):
        if number > 1 and str(number) not in text.splitlines()[:2]:
            found.append((number, "no page number"))
        found += [(number, match[0]) for match in re.finditer("|".join(unwanted), text)]
        for link in links(page):
            address = link.get("/A", {}).get("/URI", "")
            if link.get("/Dest") not in places and not address.startswith(("http:", "https:")):
                found.append((number, f"broken link {address or link.get('/Dest')}"))
    return found


def pages_with_ink_in_a_side_margin(path, folder):
    if not shutil.which("pdftoppm"):
        pytest.skip("pdftoppm is not on PATH")
    subprocess.run(["pdftoppm", "-gray", "-r", "40", path, folder / "page"], check=True)
    found = []
    for number, file in enumerate(sorted(folder.glob("page-*.pgm")), 1):
        with Image.open(file) as image:
            left, _, right, _ = ImageOps.invert(image).getbbox()
            if min(left, image.width - right) / image.width * _A4_MM < _MARGIN_MM - 2:
                found.append(number)
    return found
