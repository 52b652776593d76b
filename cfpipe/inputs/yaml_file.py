"""Reading a YAML config into dicts, lists and text.

Values stay text until the schema gives them a type. YAML 1.1 would read `1e-4` as text,
`01:00:00` as 3600 and a scenario called `no` as false.
"""

import itertools
import re
from pathlib import Path
from typing import Any

import yaml

from cfpipe.core.errors import InputError
from cfpipe.inputs.files import decode, read_bytes

MAX_SIZE_MB = 1
MAX_DEPTH = 12
MAX_VALUES = 200_000
_TOO_DEEP = f"nested more than {MAX_DEPTH} deep; flatten it"


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a config file."""
    return _parsed(decode(read_bytes(path, MAX_SIZE_MB)), path)


def read_override(entry: str) -> dict[str, Any]:
    """The mapping for a command line's `key=value`. A plain value stays the text that it is."""
    key, equals, value = (part.strip() for part in entry.partition("="))
    if not equals:
        raise InputError(f"--config {entry}: expected key=value, like network.aps=12")
    if value.startswith(("[", "{", "'", '"')):
        return {key: _parsed(f"value: {value}", f"--config {key}")["value"]}
    return {key: None if value in ("", "null", "~") else value}


def _parsed(text: str, path: Path | str) -> dict[str, Any]:
    text = re.sub(r"(?m)[ \t]+$", "", text)
    text = re.sub(r"(?m)(?<=\S)[ \t]*\t[ \t]*", " ", text)  # PyYAML refuses tabs after a colon
    try:
        _check_depth(text)
        documents = [_Reader(path).value(node, ()) for node in yaml.compose_all(text)]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: {_explained(error, text, line)}") from None
    except yaml.YAMLError:
        raise InputError(f"{path}: this is not a text file; give a YAML config") from None
    documents = [document for document in documents if document is not None] or [{}]
    if len(documents) > 1 or not isinstance(documents[0], dict):
        raise InputError(f"{path}: expected one YAML document of `key: value` lines")
    return documents[0]


def _explained(error: yaml.MarkedYAMLError, text: str, line: int) -> str:
    if error.problem == _TOO_DEEP or "nesting depth" in str(error.problem):  # libyaml's own limit
        return _TOO_DEEP
    if re.match(r" *\t", "".join(text.splitlines()[line - 1 : line])):
        return "a tab cannot indent YAML; indent with spaces"
    return f"{error.problem}; fix the YAML there"


def _check_depth(text: str) -> None:
    """Stop at deep nesting before the composer recurses into it."""
    depth = 0
    event: Any
    for event in yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise yaml.MarkedYAMLError(problem=_TOO_DEEP, problem_mark=event.start_mark)


class _Reader:
    """Turns nodes into values, and counts them, because aliases can multiply a small file."""

    def __init__(self, path: Path | str) -> None:
        self.path = path
        self.count = 0

    def error(self, node: yaml.Node, keys: tuple[str, ...], problem: str) -> InputError:
        key = ".".join(filter(None, keys)) or "config"
        return InputError(f"{self.path}, line {node.start_mark.line + 1}: {key}: {problem}")

    def value(self, node: yaml.Node, keys: tuple[str, ...]) -> Any:
        self.count += 1
        if self.count > MAX_VALUES:
            raise self.error(node, keys, f"more than {MAX_VALUES} values; use fewer aliases")
        if len(keys) > MAX_DEPTH:
            raise self.error(node, keys, _TOO_DEEP)
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, keys)
        if isinstance(node, yaml.SequenceNode):
            return self.sequence(node, keys)
        if "\ufffd" in node.value:
            raise self.error(node, keys, "the text is in an unknown encoding; save it as UTF-8")
        return None if node.tag.endswith(":null") else node.value

    def mapping(self, node: yaml.MappingNode, keys: tuple[str, ...]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self.error(key_node, keys, "a key must be a plain word; put it in quotes")
            key = self.value(key_node, keys) or key_node.value
            if key in own:
                raise self.error(key_node, (*keys, key), "duplicate key; remove one")
            value = self.value(value_node, (*keys, key))
            if key != "<<":
                own[key] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise self.error(key_node, keys, "<< needs a mapping to merge")
                merged = source | merged
        return merged | own

    def sequence(self, node: yaml.SequenceNode, keys: tuple[str, ...]) -> list[Any]:
        items = [self.value(item, (*keys, "")) for item in node.value]
        if not node.flow_style or not all(isinstance(item, str) for item in items):
            return items
        # In brackets YAML splits at every comma, decimal ones too: [0,1; 0,5] or [0,01, 0,1].
        pairs = list(itertools.pairwise(node.value))
        if any(re.fullmatch(r"[\d+-].*;.*", item) for item in items):
            return [item.strip() for item in ",".join(items).split(";")]
        tight = [
            (left.value, right.value)
            for left, right in pairs
            if right.start_mark.index - left.end_mark.index == 1
            and re.fullmatch(r"[+-]?\d+", left.value)
            and re.fullmatch(r"\d+", right.value)
        ]
        spaced = any(right.start_mark.index - left.end_mark.index > 1 for left, right in pairs)
        paired = spaced and (2 * len(tight) == len(items) or any(a == "0" for a, _ in tight))
        if paired or any(re.match(r"0\d", right) for _, right in tight):
            raise self.error(
                node,
                keys,
                "a comma in this list may be a decimal comma; "
                "write decimals with a point, and a space after each comma",
            )
        return items
