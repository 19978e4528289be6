"""A plan's YAML: its values, and the line of each key.

ruamel.yaml reads YAML 1.2, so `yes`, `no` and `on` are words and `1e3` is a number. A whole number with a leading
zero stays text, since it is a code. No tag builds an object.
"""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from imputeflow.errors import PlanError
from imputeflow.plan import limits
from imputeflow.plan.text import decoded

KeyPath = tuple[str | int, ...]

_STANDARD = "tag:yaml.org,2002:"
_VALUES = {_STANDARD + kind for kind in ("int", "float", "bool", "null")}
_TAGS = _VALUES | {_STANDARD + kind for kind in ("str", "seq", "map", "timestamp", "merge", "value")}
# YAML takes these for numbers, and a plan for text: 007, 0x1F, 1_2, a long identifier, and .nan.
_CODE = re.compile(r"[-+]?(0[0-9_]+|0[box].*|[0-9]{19,}|.*_(?![0-9]{3}(?![0-9])).*|_.*)|\.(?i:nan)")
_BAD_ESCAPE = "In double quotes, a backslash starts an escape. Put a Windows path in single quotes."
_BAD_YAML = (
    "Check the indentation and the brackets, use spaces and not tabs, leave a space after each colon, and put "
    "quotes around text that holds a colon or a #."
)


class PlanFileError(PlanError):
    """A PlanError that knows its file and line."""

    def __init__(self, message: str, key: KeyPath = (), place: str = "") -> None:
        super().__init__(message, key)
        self.args = (message, key, place)
        self.place = place

    def __str__(self) -> str:
        return f"{self.place}: {super().__str__()}"


@dataclass(frozen=True)
class Document:
    path: Path
    value: Any
    lines: dict[KeyPath, int]

    def locate(self, error: PlanError) -> PlanError:
        """The error, at the line of its key or else of the nearest section that holds the key."""
        prefixes = (error.key[:length] for length in range(len(error.key), 0, -1))
        line = next((self.lines[prefix] for prefix in prefixes if prefix in self.lines), None)
        return PlanFileError(error.message, error.key, _place(self.path, line))


def read_document(path: Path) -> Document:
    text = _read_text(path)
    yaml = YAML(typ="safe", pure=True)
    builder = _Builder(path, yaml)
    try:
        with warnings.catch_warnings(
            action="ignore"
        ):  # Of an anchor that is defined again, which YAML allows.
            root = yaml.compose(text)
        value = None if root is None else builder.build(root, ())
    except MarkedYAMLError as error:
        mark = (error.context_mark if "scanning" in (error.context or "") else None) or error.problem_mark
        remedy = _BAD_ESCAPE if "escape" in str(error.problem) else _BAD_YAML
        place = _place(path, mark.line + 1 if mark else None)
        raise PlanFileError(f"This is not valid YAML ({error.problem}). {remedy}", place=place) from None
    except (ValueError, OverflowError):
        raise PlanFileError(_BAD_ESCAPE, place=path.name) from None
    except (YAMLError, AssertionError):
        raise PlanFileError("This is not a plan. Give a YAML text file.", place=path.name) from None
    except RecursionError:
        raise PlanFileError(limits.NESTING.refusal("The plan"), place=path.name) from None
    return Document(path, value, builder.lines)


def _place(path: Path, line: int | None) -> str:
    return path.name if line is None else f"{path.name}, line {line}"


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.PLAN_BYTES.value + 1)
    except OSError as error:
        raise PlanError(
            f"The plan {path} cannot be opened ({error.strerror}). "
            "Check the path, or write a plan with `imputeflow init DATA`."
        ) from None
    limits.PLAN_BYTES.check_plan(len(raw), f"The plan {path.name}")
    if (found := decoded(raw)) is None:
        raise PlanFileError("This is not a plan in UTF-8 text. Save the plan as UTF-8.", place=path.name)
    # A word processor's spaces look like any others.
    return found[0].replace("\xa0", " ").rstrip("\x1a")


class _Builder:
    """Turns YAML nodes into values. An alias costs its full size, so none can blow the plan up."""

    def __init__(self, path: Path, yaml: YAML) -> None:
        self.path, self.yaml = path, yaml
        self.lines: dict[KeyPath, int] = {}
        self.room = limits.PLAN_BYTES.value
        self.deepest = limits.NESTING.value

    def refuse(self, message: str, node: Node, key: KeyPath = ()) -> PlanError:
        return PlanFileError(message, key, _place(self.path, node.start_mark.line + 1))

    def build(self, node: Node, key: KeyPath, depth: int = 0) -> Any:
        self.room -= 2 + (len(node.value) if isinstance(node, ScalarNode) else 0)
        if self.room < 0:
            raise self.refuse(limits.PLAN_BYTES.refusal("With its aliases written out, the plan"), node)
        if depth > self.deepest:
            raise self.refuse(limits.NESTING.refusal("The plan"), node)
        if node.tag not in _TAGS:
            raise self.refuse("A plan holds no YAML tags. Remove the word that starts with '!'.", node, key)
        if isinstance(node, SequenceNode):
            self.lines |= {(*key, i): item.start_mark.line + 1 for i, item in enumerate(node.value)}
            return [self.build(item, (*key, i), depth + 1) for i, item in enumerate(node.value)]
        return self.mapping(node, key, depth) if isinstance(node, MappingNode) else self.scalar(node, key)

    def mapping(self, node: Node, key: KeyPath, depth: int) -> dict[str, object]:
        inherited: dict[str, object] = {}
        own: dict[str, object] = {}
        seen: dict[str, int] = {}
        for name_node, value_node in node.value:
            if not isinstance(name_node, ScalarNode):
                raise self.refuse("A key must be a name. Put it in quotes.", name_node, key)
            name = self.text(name_node, key)
            if name in seen:
                message = f"This key is also on line {seen[name]}. Keep one of the two."
                raise self.refuse(message, name_node, (*key, name))
            seen[name] = self.lines[(*key, name)] = name_node.start_mark.line + 1
            value = self.build(value_node, (*key, name), depth + 1)
            if name == "<<" and isinstance(value, dict):
                inherited = value
            elif value is not None:  # A key with nothing after it is as good as absent.
                own[name] = value
        return inherited | own

    def text(self, node: Any, key: KeyPath) -> str:
        """As written, unless YAML has read it otherwise than it was meant."""
        text: str = node.value
        if node.style is None and text.startswith(tuple("“„‘")):
            raise self.refuse(
                'Curly quotes do not quote in YAML. Replace them with straight ones (").', node, key
            )
        is_path = key[-1:] in (("path",), ("expectations",), ("intercurrent_events",))
        if "\0" in text or (is_path and node.style == '"' and re.search("[\0-\x1f\x85\u2028\u2029]", text)):
            raise self.refuse(_BAD_ESCAPE, node, key)
        return text

    def scalar(self, node: Any, key: KeyPath) -> Any:
        text = self.text(node, key)
        if node.tag != self.yaml.resolver.resolve(ScalarNode, text, (True, False)) or node.tag not in _VALUES:
            return text
        if node.tag == f"{_STANDARD}null":  # In a list, NULL is a word for missing.
            return text if text in ("Null", "NULL") and key and isinstance(key[-1], int) else None
        is_name = key in (("name",), ("data", "id")) or key[-1:] in (("path",), ("label",))
        return text if is_name or _CODE.fullmatch(text) else self.yaml.constructor.construct_object(node)
