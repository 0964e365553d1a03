"""From a file and flags to a validated spec, or to a message with the line to fix."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ValidationError

from verykool.config.merge import load_tree
from verykool.config.spec import Spec
from verykool.config.values import Invalid, Section
from verykool.errors import InputError

S = TypeVar("S", bound=Section)


def load_spec(path: Path | str, settings: Iterable[str] = ()) -> Spec:
    """`settings` are as for `--set`: "source.grid.n=2"."""
    if not (tree := load_tree(Path(path), settings)):
        raise InputError(f"{path} is empty. `verykool init` writes a spec.")
    return validate(Spec, tree, str(path))


def validate(kind: type[S], tree: Mapping[str, Any], name: str) -> S:
    try:
        return kind.model_validate(tree)
    except ValidationError as error:
        messages = dict.fromkeys(_message(entry, tree, name) for entry in error.errors())
        raise InputError("\n".join(list(messages)[:8])) from None


def _message(entry: Any, tree: Mapping[str, Any], place: str) -> str:
    keys, cause = list(entry["loc"]), entry.get("ctx", {}).get("error")
    if isinstance(cause, Invalid):
        keys, problem = [*keys, *cause.at], str(cause)
    elif entry["type"] == "missing":
        problem = "is missing. Add it."
    else:
        wanted = entry["msg"].replace("Input should", "must").split(", unable")[0]
        problem = f"{wanted}, not {repr(entry['input'])[:60]}."
    node: Any = tree
    shown = []
    for key in keys:
        if isinstance(node, dict):
            shown.append(str(key))
            place, node = getattr(node, "places", {}).get(key, place), node.get(key, {})
    return f"{place}: {'.'.join(shown) or 'the spec'}: {problem}"


def to_yaml(content: Section | dict[str, Any]) -> str:
    if isinstance(content, Section):
        content = content.model_dump(mode="json", exclude_none=True)
    return yaml.safe_dump(
        content, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
    )
