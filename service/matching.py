"""Choosing streams and groups by their names and labels.

A selector's regular expressions run on RE2, as Prometheus's do. It takes time in proportion to the
text, so none that a user sends can hang a worker.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Annotated, Any, Literal, NamedTuple, cast

import re2
from pydantic import AfterValidator, Field

# A selector's four, and then those of the plain `labels`: a Python regular expression in the
# configuration, a glob in maintenance and annotations, and equality in lists.
Operator = Literal["=", "!=", "=~", "!~", "regex", "glob", "equal"]

_MOST_CONDITIONS = 16
# In RE2's instructions. The time for a match is at worst this times the length of the text.
_LARGEST_PROGRAM = 2000
_QUOTED = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)"""
_CONDITION = re.compile(
    rf"\s*([a-zA-Z_][\w.]*|{_QUOTED})\s*(=~|!~|!=|=)\s*({_QUOTED})\s*(?:,|\Z)", re.DOTALL
)
_SELECTOR = re.compile(r"([a-zA-Z_:][\w:.-]*)?\s*\{(.*)\}", re.DOTALL)


class NotASelectorError(ValueError):
    def __init__(self) -> None:
        super().__init__('must be a Prometheus selector, such as {job=~"api|web", env!="dev"}')


class Condition(NamedTuple):
    label: str
    operator: Operator
    value: str

    def holds(self, name: str, labels: Mapping[str, str]) -> bool:
        found = labels.get(self.label)
        if self.operator == "equal":
            return found == self.value
        if self.operator == "glob":
            return found is not None and (found == self.value or fnmatchcase(found, self.value))
        if self.operator == "regex":
            return bool(re.fullmatch(self.value, found or ""))
        if found is None:
            found = name.partition("{")[0] if self.label == "__name__" else ""
        if self.operator in ("=", "!="):
            return (found == self.value) == (self.operator == "=")
        return bool(_compiled(self.value).fullmatch(found)) == (self.operator == "=~")


@dataclass(frozen=True)
class Matcher:
    """It covers what has one of the `names` or fits one of the `globs`, and meets every condition."""

    globs: tuple[str, ...] = ("*",)
    names: frozenset[str] = frozenset()
    conditions: tuple[Condition, ...] = ()

    @classmethod
    def configured(
        cls, globs: Iterable[str], labels: Mapping[str, str], selector: str
    ) -> "Matcher":
        """As the configuration writes it."""
        return cls(tuple(globs), frozenset(), _conditions(labels, "regex", selector))

    @classmethod
    def requested(
        cls, streams: Iterable[str], labels: Mapping[str, str], selector: str
    ) -> "Matcher":
        """As a request's body writes it. A name stands for itself too, and no names mean any."""
        globs = tuple(streams) or ("*",)
        return cls(globs, frozenset(globs), _conditions(labels, "glob", selector))

    @classmethod
    def listed(cls, labels: Mapping[str, str], selector: str) -> "Matcher":
        """As a list's query writes it."""
        return cls(conditions=_conditions(labels, "equal", selector))

    def covers_name(self, name: str) -> bool:
        return name in self.names or any(fnmatchcase(name, glob) for glob in self.globs)

    def covers(self, name: str, labels: Mapping[str, str]) -> bool:
        return self.covers_name(name) and all(each.holds(name, labels) for each in self.conditions)


def _conditions(
    labels: Mapping[str, str], operator: Operator, selector: str
) -> tuple[Condition, ...]:
    plain = (Condition(label, operator, value) for label, value in labels.items())
    return (*plain, *(parse(selector) if selector else ()))


def parse(selector: str) -> tuple[Condition, ...]:
    """A selector's conditions, or a ValueError that names the cause."""
    if not (whole := _SELECTOR.fullmatch(selector.strip())):
        raise NotASelectorError
    found = [Condition("__name__", "=", whole[1])] if whole[1] else []
    inside, position = whole[2].strip(), 0
    while position < len(inside):
        if not (part := _CONDITION.match(inside, position)):
            raise NotASelectorError
        found.append(Condition(_unquoted(part[1]), cast(Operator, part[2]), _unquoted(part[3])))
        position = part.end()
    if not found:
        raise NotASelectorError
    if len(found) > _MOST_CONDITIONS:
        raise ValueError(f"has more than {_MOST_CONDITIONS} conditions")
    for each in found:
        if each.operator in ("=~", "!~"):
            _compiled(each.value)
    return tuple(found)


def _unquoted(text: str) -> str:
    if text[0] not in "\"'":
        return text.strip("`")
    # As JSON, whose escapes are the same but for the quotes.
    quotes = {"\\'": "'", '"': '\\"'}
    inside = re.sub(r'\\.|"', lambda found: quotes.get(found[0], found[0]), text[1:-1])
    try:
        return str(json.loads(f'"{inside}"', strict=False)).encode().decode()
    except ValueError as error:
        raise ValueError(
            f"has an unknown escape in {text[:60]}; double the backslash, or quote with `"
        ) from error


@lru_cache(maxsize=4096)
def _compiled(pattern: str) -> Any:
    options = re2.Options()
    options.dot_nl, options.never_capture, options.log_errors = True, True, False
    options.max_mem = 1 << 18
    try:
        compiled = re2.compile(pattern, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace")[:100]
        raise ValueError(f"has a regular expression that RE2 refuses ({cause})") from error
    if compiled.programsize > _LARGEST_PROGRAM:
        raise ValueError("has a regular expression that is too large; use fewer repeats")
    return compiled


def _checked(selector: str) -> str:
    if selector:
        parse(selector)
    return selector


Selector = Annotated[
    str,
    Field(max_length=1000, description='A Prometheus selector: {job=~"api|web", env!="dev"}.'),
    AfterValidator(_checked),
]
