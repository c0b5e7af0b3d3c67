import re
from pathlib import Path

import numpy as np

import gpuseg

ROOT = Path(__file__).parents[2]


def test_the_api_pages_examples_run_and_find_the_ball():
    text, names = (ROOT / "Docs" / "api.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    for name in ("grown", "connected", "evolved", "snapped", "corrected"):
        assert gpuseg.metrics.dice(names[name], names["ball"]) > 0.9, name
    assert np.count_nonzero(names["seeds"]) == 121


def test_links_between_pages_lead_somewhere():
    broken, count = [], 0
    for page in (ROOT / "README.md", *(ROOT / "Docs").glob("*.md")):
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target, count = page.parent / name if name else page, count + 1
            found = target.exists()
            if found and anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                found = anchor in [
                    re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
                ]
            broken += [f"{page.name}: {link}"] * (not found)
    assert count > 20 and broken == []
