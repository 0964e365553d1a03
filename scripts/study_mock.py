"""Write one of a study's mocks."""

from pathlib import Path
from typing import Any

import click

from verykool.config.load import to_yaml
from verykool.mock.spec import load_mock
from verykool.mock.write import write_mock


def write_drawn(spec: dict[str, Any], folder: Path) -> None:
    """The spec stays beside the mock, so that `verykool mock` can make it again."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "mock.yaml").write_text(to_yaml(spec))
    write_mock(load_mock(folder / "mock.yaml"), folder, True, click.echo)
