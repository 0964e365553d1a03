"""Lay a spec over the one that it `extends`, and `--set` flags over both."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from verykool.config.reader import NAMED_SECTIONS, Text, Tree, is_named, parse, read_file
from verykool.config.values import PRIORS, to_path, unquoted
from verykool.core import limits
from verykool.errors import InputError
from verykool.lens.light import LIGHT_PROFILES
from verykool.lens.mass import MASS_PROFILES
from verykool.parameters import Parametric
from verykool.regularization import DPSI_PRIORS

# Giving one key of a group drops the inherited others.
_ALTERNATIVES = (set(PRIORS), {"sigma", "variance", "weight"}, {"file", "annulus"})
_FILE_NAME = re.compile(r"\.(fits?|fts|gz|fz|reg)(\[.+\])?$", re.IGNORECASE)
_TYPES: dict[str, Parametric] = {**MASS_PROFILES, **LIGHT_PROFILES}


def load_tree(path: Path | None, settings: Iterable[str] = (), defaults: str = "") -> Tree:
    """`defaults` is YAML for the sections that the file leaves out."""
    tree = parse(defaults, "the defaults", Path(), numbered=False) or Tree()
    if path is not None:
        given = _with_ancestors(Path(os.path.expanduser(path)), [])
        for key in given:
            tree.put(key, given[key], given.places[key])
    for setting in settings:
        tree = merge(tree, _setting(setting))
    return tree


def _with_ancestors(path: Path, children: list[str]) -> Tree:
    tree = read_file(path)
    parent = tree.pop("extends", None)
    if parent is None:
        return tree
    place, chain = tree.places["extends"], [*children, os.path.realpath(path)]
    if not isinstance(parent, Text):
        raise InputError(f"{place}: extends takes the path of one spec.")
    file = to_path(parent)
    if os.path.realpath(file) in chain or len(chain) > limits.SPEC_DEPTH:
        route = " → ".join(Path(name).name for name in [*chain, str(file)])
        raise InputError(f"{place}: extends goes round in a cycle: {route}. Remove one link.")
    if not os.path.isfile(file):
        raise InputError(f"{place}: extends: no such file {file}. It is relative to this spec.")
    return merge(_with_ancestors(file, chain), tree)


def _setting(setting: str) -> Tree:
    place = f"--set {setting}"
    dotted, equals, text = setting.partition("=")
    keys = [key.strip() for key in dotted.split(".")]
    if not equals or not all(keys) or len(keys) > limits.SPEC_DEPTH:
        raise InputError(f"{place}: write it as key.path=value, such as source.grid.n=2.")
    value = parse(text, place, Path.cwd(), numbered=False)
    for depth, key in reversed(list(enumerate(keys))):
        tree = Tree()
        tree.put(key if is_named(keys[:depth]) else key.lower(), value, place)
        value = tree
    return value


def merge(base: Tree, over: Tree, section: str = "") -> Tree:
    """Mappings merge key by key, anything else replaces, and null deletes."""
    merged, dropped = Tree(), _outdated(base, over, section)
    for key in base:
        if key not in dropped:
            merged.put(key, base[key], base.places[key])
    for spelt, value in over.items():
        key = merged.spelling(spelt)
        if isinstance(value, Tree):
            value = merge(_opened(merged, key, value), value, key)
        merged.put(key, value, over.places[spelt])
    return merged


def _opened(tree: Tree, key: str, over: Tree) -> Tree:
    """The inherited value as a mapping: `psf: f.fits` is short for `psf: {file: f.fits}`."""
    value: Any = tree.get(key)
    if isinstance(value, Tree):
        return value
    opened = Tree()
    if isinstance(value, Text) and _FILE_NAME.search(value):
        opened.put("file", value, tree.places[key])
    elif isinstance(unquoted(value), int | float) and over.keys() & PRIORS.keys():
        opened.put("value", value, tree.places[key])
    return opened


def _outdated(base: Tree, over: Tree, section: str) -> set[str]:
    if section in NAMED_SECTIONS:
        return set()
    given = {key for key, value in over.items() if value is not None}
    dropped = {key for group in _ALTERNATIVES if given & group for key in group - given}
    if "file" in given or "file" in dropped:
        dropped.add("hdu")
    if section == "psf" and given & {"file", "fwhm"}:
        of_a_file = {"file", "hdu", "oversampling", "kind", "recentre"}
        dropped |= {"type", "fwhm", "beta"} if "file" in given else of_a_file
    old, new = (str(tree.get("type")).lower() for tree in (base, over))
    table = DPSI_PRIORS if section == "regularization" else _TYPES
    if old != new and old in table and new in table:
        dropped |= table[old].parameters.keys() - table[new].parameters.keys() | {
            "gaussians",
            "light",
        }
    return dropped
