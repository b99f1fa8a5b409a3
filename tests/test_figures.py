import runpy
import sys

import numpy as np
import pytest
from oracles import ROOT
from PIL import Image

SCRIPTS = sorted(set((ROOT / "scripts").glob("figure_*.py")) - {ROOT / "scripts" / "figure_tools.py"})


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_quick_mode_draws_the_figure_that_the_docs_show(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--folder", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    (picture,) = tmp_path.glob("*.png")
    with Image.open(picture) as image:
        assert np.ptp(np.asarray(image.convert("RGB")), axis=2).max() > 100  # something is drawn in colour
    assert (ROOT / "figures" / picture.name).stat().st_size < 200_000
    assert any(f"figures/{picture.name}" in page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
