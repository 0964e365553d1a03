"""The shipped specs and the manual's examples are valid, and its tables are complete."""

import ast
import re
import shlex

import pytest
from pydantic import BaseModel

from tests.helpers import ROOT
from verykool import cli
from verykool.config import bands, components, distances, fitting, point_source, sources
from verykool.config import data as data_sections
from verykool.config import spec as sections
from verykool.config.load import load_spec
from verykool.lens.light import LIGHT_PROFILES
from verykool.lens.mass import MASS_PROFILES
from verykool.mock import data_spec as mock_data_sections
from verykool.mock import spec as mock_sections
from verykool.mock.sample import draw_lenses
from verykool.regularization import REGULARIZATIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(language):
    return [
        pytest.param(page, block, id=f"{page.name}-{k}")
        for page in PAGES
        for k, block in enumerate(re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text()))
    ]


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/**/*.yaml")), ids=lambda path: path.stem)
def test_run_specs(path):
    assert load_spec(path).lens["galaxy"].type == "sie"


@pytest.mark.parametrize("path", sorted(ROOT.glob("mocks/**/*.yaml")), ids=lambda path: path.stem)
def test_mock_specs(path):
    lens = next(draw_lenses(mock_sections.mock_tree(path), path.name))
    assert lens.source or lens.sources


@pytest.mark.parametrize(("page", "block"), blocks("yaml"))
def test_yaml_examples(tmp_path, page, block):
    """A part of a run spec is laid over a whole one."""
    keys = set(re.findall(r"(?m)^\w+", block))
    whole = page.name == "mocks.md" or ("lens" in keys and keys & {"source", "sources"})
    path = tmp_path / "example.yaml"
    path.write_text(block if whole else f"extends: {ROOT / 'configs' / 'base.yaml'}\n{block}")
    assert (mock_sections.load_mock if page.name == "mocks.md" else load_spec)(path).lens


@pytest.mark.parametrize(("page", "block"), blocks("sh"))
def test_commands_parse_and_their_files_exist(page, block):
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if "verykool" in words[:4] and words[0] in ("verykool", "mpirun"):
            name, *arguments = words[words.index("verykool") + 1 :]
            cli.commands.commands[name].make_context(name, arguments)
        assert all(
            (ROOT / w).exists() for w in words if w.startswith(("scripts/", "mocks/", "configs/"))
        )


@pytest.mark.parametrize(
    ("page", "block"), [b for b in blocks("python") if "import" in b.values[1]]
)
def test_python_examples(joint, monkeypatch, capsys, page, block):
    monkeypatch.chdir(joint)
    exec(block, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text()):
        headings = re.findall(r"(?m)^#+ (.*)", (page.parent / (name or page.name)).read_text())
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_troubleshooting_lists_every_code_and_whether_it_casts_doubt():
    raised = {}
    for path in (ROOT / "verykool").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("Diagnostic", "Remark"):
                given = dict(zip(("code", "message", "doubt"), node.args, strict=False))
                given |= {keyword.arg: keyword.value for keyword in node.keywords}
                if isinstance(code := given.get("code"), ast.Constant):  # not a stored one
                    doubt = ast.unparse(given["doubt"]) if "doubt" in given else "False"
                    word = {"True": "yes", "False": "no"}.get(doubt, "may")
                    raised[code.value] = word if raised.get(code.value, word) == word else "may"
    page = (ROOT / "docs" / "how-to" / "troubleshooting.md").read_text()
    assert dict(re.findall(r"(?m)^\| `(\w+)` \| (yes|no|may) \|", page)) == raised


@pytest.mark.parametrize(
    ("module", "page"),
    [
        (sections, "reference/spec.md"),
        (components, "reference/spec.md"),
        (bands, "reference/spec.md"),
        (fitting, "reference/spec.md reference/samplers.md"),
        (distances, "reference/spec.md how-to/several-planes.md"),
        (sources, "reference/spec.md how-to/several-planes.md"),
        (point_source, "how-to/quasars.md"),
        (data_sections, "how-to/data.md how-to/visibilities.md"),
        (mock_sections, "reference/mocks.md"),
        (mock_data_sections, "reference/mocks.md"),
    ],
)
def test_every_key_and_type_is_documented(module, page):
    kinds = [k for k in vars(module).values() if isinstance(k, type) and issubclass(k, BaseModel)]
    keys = {
        key for kind in kinds if kind.__module__ == module.__name__ for key in kind.model_fields
    }
    for name, kind in (
        {} if page != "reference/spec.md" else MASS_PROFILES | LIGHT_PROFILES | REGULARIZATIONS
    ).items():
        keys |= {name, *kind.parameters}
    text = " ".join((ROOT / "docs" / name).read_text() for name in page.split())
    assert keys - set(re.findall(r"\w+", text)) == set()
