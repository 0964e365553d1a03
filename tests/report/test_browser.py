import json
import shutil

from tests.browser import in_chromium
from tests.helpers import verykool

SEEN = """
    const pictures = [...document.images], page = document.documentElement;
    return {
        title: document.querySelector("h1").innerText,
        answer: [...document.querySelectorAll(".answer p")].map(p => p.innerText),
        drawn: pictures.filter(p => p.naturalWidth > 0 && p.offsetHeight > 50).length,
        tables: [...document.querySelectorAll("table")].filter(t => t.offsetHeight).length,
        overflow: page.scrollWidth - page.clientWidth,
    };
"""


def test_a_report_moved_from_its_folder_shows_whole_in_a_browser(joint, tmp_path):
    result, folder = shutil.copy(joint / "run.h5", tmp_path / "<i>lens.h5"), tmp_path / "report"
    summary = json.loads(verykool("report", result, "-o", folder, "--json").out)
    alone = shutil.move(folder / "report.html", tmp_path / "report.html")
    seen = in_chromium(alone, SEEN, tmp_path / "profile")
    assert "<i>lens" in seen["title"] and seen["answer"] == summary["answer"]
    assert seen["drawn"] == len(list(folder.glob("*.png"))) > 0
    assert seen["tables"] == len(list(folder.glob("*.tex"))) > 0
    assert seen["overflow"] == 0
