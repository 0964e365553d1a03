"""Options and helpers that several commands share."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from verykool.core.diagnostics import with_code


def user_path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def output_option(metavar: str, text: str) -> Callable[..., Any]:
    return click.option("-o", "--output", type=user_path, metavar=metavar, help=text)


settings_option = click.option(
    "--set", "settings", multiple=True, metavar="KEY.PATH=VALUE", help="Change one key of the spec."
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing output.")


def warn(message: str) -> None:
    click.echo(f"Warning: {with_code(message)}", err=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
