import html
import re
from contextlib import closing
from urllib.parse import unquote

from tests.batch.helpers import NAMES
from tests.browser import in_chromium
from verykool.batch.lens import Lens, Outcome
from verykool.batch.page import write_page
from verykool.batch.progress import Meter
from verykool.batch.roster import Roster


def test_names_stay_text_and_every_link_leads_to_a_file(undisturbed):
    _, output = undisturbed
    page = (output / "index.html").read_text()
    assert [
        html.unescape(n) for n in re.findall(r"<tr class=[^>]*><td>([^<]*)</td>", page)
    ] == NAMES
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert sum(link.endswith(".png") for link in links) == 16
    assert all((output / unquote(link)).is_file() and "#" not in link for link in links)


def test_sorting_filtering_and_paging_in_a_browser(tmp_path):
    roster, log_z = Roster(), {f"lens {k}": (k * 37) % 251 - 100.0 for k in range(250)}
    outcomes = {name: Outcome("done", values={"log_z": z}) for name, z in log_z.items()}
    outcomes |= {"<i>bad": Outcome("failed", "<b>"), "odd": Outcome("doubtful", "", ["no_ring"])}
    for name, outcome in outcomes.items():
        roster.add(lens := Lens(name, tmp_path, tmp_path / name / "run.h5"), "")
        roster.settle(lens, outcome)
    with closing(Meter(roster, quiet=True)) as meter:
        write_page(tmp_path / "index.html", "sample", roster, meter, running=False)
    script = """
        const seen = () => [...document.querySelectorAll("tbody tr")]
            .filter(row => row.offsetHeight).map(row => row.cells[0].textContent);
        const click = text => {
            [...document.querySelectorAll("button")].find(b => b.textContent == text).click();
            return seen();
        };
        const type = (id, value) => {
            Object.assign(element(id), {value}).dispatchEvent(new Event("input"));
            return seen();
        };
        return [click("log Z"), click("log Z"), click("Next"), click("status"), click("name"),
            type("find", "no_ring"), type("find", "") && type("status", "failed")];
    """
    up, down, rest, status, names, found, failed = in_chromium(
        tmp_path / "index.html", script, tmp_path / "profile"
    )
    rising = sorted(log_z, key=log_z.get)
    assert up == rising[:200] and down + rest == [*rising[::-1], "<i>bad", "odd"]
    assert status[:2] == ["<i>bad", "odd"] and names[1:] == list(log_z)[:199]
    assert (found, failed) == (["odd"], ["<i>bad"])
