"""YAML text to plain values, with the line that each key came from. Nothing is ever executed."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from verykool.core import limits
from verykool.errors import InputError

# Sections whose keys are the user's own names, which keep their letter case.
NAMED_SECTIONS = ("lens", "light", "subhalos", "bands", "sources")

_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")
_COMMA = "a decimal comma. Write numbers with a point, as 0.9"
_FENCED = re.compile(r"(\s*)```\w* *(\n.*\n)```\s*", re.DOTALL)
_LINE_START = re.compile(r"(?m)^[ \xa0]*(-\xa0|[\w+-]+:\xa0)?")  # to a key's or a dash's space
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TAGS = {"str", "int", "float", "bool", "null", "map", "seq", "merge", "timestamp", "value"}


class Text(str):
    """A string that remembers the folder which a path in it would be relative to."""

    folder = Path()


class Tree(dict[str, Any]):
    """A mapping that remembers where each key was written."""

    def __init__(self) -> None:
        super().__init__()
        self.places: dict[str, str] = {}

    def put(self, key: str, value: Any, place: str) -> None:
        self[key], self.places[key] = value, place

    def spelling(self, key: str) -> str:
        """The existing key that differs from `key` at most in letter case, or else `key`."""
        return key if key in self else next((k for k in self if k.lower() == key.lower()), key)


def is_named(path: Sequence[str]) -> bool:
    """Whether the keys under this path are the user's own names."""
    keys = [key.lower() for key in path]
    in_band = len(keys) == 3 and keys[::2] in (["bands", "light"], ["bands", "sources"])
    return (
        keys == ["point_source", "images"]
        or in_band
        or (len(keys) == 1 and keys[0] in NAMED_SECTIONS)
    )


def read_file(path: Path) -> Tree:
    try:
        with path.open("rb") as stream:
            raw = stream.read(limits.SPEC_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read this spec ({reason}). Check the path.") from None
    if raw.startswith((b"SIMPLE  =", b"\x89HDF", b"\x1f\x8b")):
        raise InputError(f"{path} is a FITS, HDF5 or compressed file. Give a YAML spec.")
    if len(raw) > limits.SPEC_BYTES:
        raise InputError(f"{path} is over the limit of {limits.SPEC_BYTES >> 20} MB for a spec.")
    tree = parse(_as_typed(_decode(raw, path)), str(path), path.absolute().parent)
    if tree is None:
        return Tree()
    if not isinstance(tree, Tree):
        raise InputError(f"{path}: a spec is a set of `key: value` lines, and this is not.")
    return tree


def _decode(raw: bytes, path: Path) -> str:
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8."
        ) from None


def _as_typed(text: str) -> str:
    """Without the code fence and the no-break spaces that come with a copy from a web page."""
    text = re.sub(r"\r\n?", "\n", text)
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1] + fenced[2]  # each line keeps its number
    return _LINE_START.sub(lambda start: start[0].replace("\xa0", " "), text)


def parse(text: str, name: str, folder: Path, numbered: bool = True) -> Any:
    """`name` is the file, or with `numbered` false the flag, that messages should blame."""
    text = text.replace("\r\n", "\n")
    builder = _Builder(text, name, folder, numbered)
    try:
        node = _Composer(text).get_single_node()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        if "\t" in "".join(text.split("\n")[line : line + 1]):
            problem = "a tab, which YAML does not allow here. Use spaces."
        elif "\xa0" in "".join(text.split("\n")[max(line - 1, 0) : line + 1]):
            problem = "a no-break space, here or on the line above. Type an ordinary one."
        elif mark and re.search(r"\.\w+\[\Z", text[max(mark.index - 9, 0) : mark.index + 1]):
            problem = 'between { and }, a name with a plane needs quotes: "f.fits[SCI]".'
        else:
            begun = error.context_mark
            context = f" ({error.context}, line {begun.line + 1})" if begun and numbered else ""
            problem = f"not valid YAML: {error.problem}{context}."
        raise InputError(f"{builder.place(line)}: {problem}") from None
    except yaml.reader.ReaderError as error:
        place = builder.place(text[: error.position].count("\n"))
        raise InputError(f"{place}: a control character. Remove it.") from None
    except (ValueError, OverflowError) as error:  # an escape past the end of Unicode
        raise InputError(f"{name}: not valid YAML: {error}.") from None
    return None if node is None else builder.build(node, ())


class _Composer(yaml.SafeLoader):
    """Stops early on a spec that is too deep or too long."""

    _depth = _nodes = 0

    def fetch_more_tokens(self) -> None:
        # The scanner looks ahead over a whole line of brackets before anything is composed.
        self._check(self.flow_level)
        super().fetch_more_tokens()

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._depth, self._nodes = self._depth + 1, self._nodes + 1
        self._check(self._depth)
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def _check(self, depth: int) -> None:
        if depth > limits.SPEC_DEPTH or self._nodes > limits.SPEC_NODES:
            raise yaml.MarkedYAMLError(problem=_TOO_BIG, problem_mark=self.get_mark())


_TOO_BIG = (
    f"it passes the limit of {limits.SPEC_DEPTH} levels of nesting or {limits.SPEC_NODES:,} "
    "entries, aliases expanded; simplify it"
)


class _Builder:
    def __init__(self, text: str, name: str, folder: Path, numbered: bool) -> None:
        self._text, self._name, self._folder, self._numbered = text, name, folder, numbered
        self._nodes = 0

    def place(self, line: int) -> str:
        return f"{self._name}, line {line + 1}" if self._numbered else self._name

    def _error(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self.place(node.start_mark.line)}: {problem}.")

    def build(self, node: yaml.Node, path: tuple[str, ...]) -> Any:
        self._nodes += 1
        if len(path) > limits.SPEC_DEPTH or self._nodes > limits.SPEC_NODES:
            raise self._error(node, _TOO_BIG)
        if node.tag.removeprefix("tag:yaml.org,2002:") not in _TAGS:
            raise self._error(node, f"the tag {node.tag} is not allowed. Write a plain value")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, "")) for item in node.value]
        assert isinstance(node, yaml.ScalarNode)
        return self._scalar(node)

    def _follows_comma(self, node: yaml.Node) -> bool:
        start = node.start_mark.index
        return bool(re.fullmatch(r"[0-9],[0-9]", self._text[max(start - 2, 0) : start + 1]))

    def _scalar(self, node: yaml.ScalarNode) -> Any:
        word = node.value
        if node.style is None:
            padded = re.fullmatch(r"0[0-9]+", word) and self._follows_comma(node)
            if padded or _DECIMAL_COMMA.fullmatch(word):
                raise self._error(node, _COMMA)
            if word.lower() in _WORDS:
                return _WORDS[word.lower()]
            if NUMBER.fullmatch(word):
                return int(word) if _INTEGER.fullmatch(word) else float(word)
        if not word.isprintable() and re.search("[\0\ud800-\udfff]", word):
            raise self._error(node, "an escape that is not a character. Use single quotes")
        text = Text(word)
        text.folder = self._folder
        return text

    def _mapping(self, node: yaml.MappingNode, path: tuple[str, ...]) -> Tree:
        tree, merged = Tree(), []
        seen: dict[str, int] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self._error(key_node, "a key must be a plain word")
            if self._follows_comma(key_node):
                raise self._error(key_node, _COMMA)
            key, line = key_node.value, key_node.start_mark.line
            if key == "<<":
                shared = self.build(value_node, (*path, key))
                merged += shared if isinstance(shared, list) else [shared]
                continue
            if key.lower() in seen:
                first = seen[key.lower()] + 1
                raise self._error(
                    key_node, f"duplicate key '{key}', also on line {first}. Keep one"
                )
            seen[key.lower()] = line
            key = key if is_named(path) else key.lower()
            tree.put(key, self.build(value_node, (*path, key)), self.place(line))
        for shared in merged:
            if not isinstance(shared, Tree):
                raise self._error(node, "`<<` must be followed by a mapping")
            for key in shared:
                if key.lower() not in seen and key not in tree:
                    tree.put(key, shared[key], shared.places[key])
        return tree
