"""The notebooks of release 1920c45, byte for byte as a reader downloaded them, on today's library."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest
from matplotlib.layout_engine import ConstrainedLayoutEngine

from slcore.book import chapters
from tests.book.running import run_cells

RELEASED = zipfile.Path(Path(__file__).parents[1] / "release" / "notebooks.zip")


@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASED.iterdir()))
@pytest.mark.xdist_group("notebooks")
def test_a_released_notebook_runs_though_its_chapter_has_gained_parameters(
    name, shown, shared_cache, short_plant, monkeypatch
):
    today = chapters.find(name)
    # One clashes with a name that notebooks import, and one is impossible at this number of streams.
    gained = {key: chapters.Parameter(key, 10**6, "New") for key in ("page", "n_affected", "sl")}
    monkeypatch.setattr(chapters, "find", lambda _: replace(today, parameters=gained | today.parameters))
    notebook = json.loads((RELEASED / f"{name}.ipynb").read_bytes())
    # Laying figures out takes longer than drawing them, and only warns if it fails.
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)
    given = run_cells(name, notebook)
    assert {key: shown[0]["values"][key] for key in given} == given and len(shown) > 1
    assert not {"page", "sl"} & shown[0]["values"].keys()
