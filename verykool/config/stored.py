"""The spec in a result. It was valid when it was written, so today's rules cannot refuse it."""

import types
import typing
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter

from verykool.config.reader import parse
from verykool.config.spec import Spec
from verykool.config.values import Component, Parameter, Section


def stored_spec(text: str) -> Spec:
    """Whatever today's rules accept is validated as usual, and the rest is kept as written."""
    return _restored(Spec, parse(text, "the result's /config", Path()))


def stored_spec_quickly(text: str) -> Spec:
    """The same, by libyaml, for reading many results. It does not allow for a user's slips."""
    try:
        tree = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        return Spec.model_validate(tree)
    except (yaml.YAMLError, ValueError):
        return stored_spec(text)


def _restored(kind: Any, value: Any) -> Any:
    with suppress(ValueError):  # pydantic's errors, and ours
        return TypeAdapter(kind).validate_python(value)
    if isinstance(value, dict) and typing.get_origin(kind) is dict:
        return {key: _restored(typing.get_args(kind)[1], item) for key, item in value.items()}
    union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    for option in typing.get_args(kind) if union else [kind]:
        if typing.get_origin(option) is typing.Annotated and union:
            return _restored(typing.get_args(option)[0], value)
        if isinstance(option, type) and issubclass(option, Section):
            if union and isinstance(value, dict) and _lacks_keys(option, kind, value):
                continue
            with suppress(ValueError):
                return _section(option, value if isinstance(value, dict) else option.expand(value))
    return value


def _lacks_keys(option: type[Section], union: Any, tree: dict[str, Any]) -> bool:
    """Whether another kind in the union knows more of these keys."""
    known = [getattr(other, "model_fields", {}).keys() & tree for other in typing.get_args(union)]
    return len(option.model_fields.keys() & tree) < max(map(len, known))


def _section(kind: type[Section], tree: dict[str, Any]) -> Section:
    fields = {}
    for key, value in tree.items():
        if key in kind.model_fields:
            fields[key] = _restored(kind.model_fields[key].annotation, value)
        elif issubclass(kind, Component):
            fields[key] = _restored(Parameter, value)
    return kind.model_construct(**fields)
