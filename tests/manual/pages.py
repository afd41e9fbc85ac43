"""The manual's pages, and their fenced blocks.

The words after a fence's language say how the block is tested. GitHub does not show them.

| fence                  | what the tests do                                                       |
|------------------------|-------------------------------------------------------------------------|
| sh, python             | Run it, after the page's earlier blocks. It must succeed.               |
| sh status=3            | The same, but it must exit with that status.                            |
| sh retry               | Run it until it prints its output. For what happens in the background.  |
| sh serve               | Start that `tocsin serve`, or reload it if it is running already.       |
| sh as-in=PAGE          | Find each of its commands among those that run on the other page.       |
| text output            | Find its lines, in order, in what the block before printed. `...` is any text. |
| toml                   | Pass it to `tocsin config check`.                                       |
| yaml prometheus        | Pass it to `promtool check config`.                                     |
| json                   | Parse it as a stream's settings.                                        |
| ANY file=NAME          | Also save it under that name, for the blocks that follow.               |
| ANY not-run="REASON"   | Nothing.                                                                |

Any other block fails the tests.
"""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))]
_FENCED = re.compile(r"^( *)(```+|~~~+)([^\n]*)\n(.*?)^\1\2$", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Block:
    page: str
    line: int
    language: str
    marks: dict[str, str]
    text: str

    def __str__(self) -> str:
        return f"{self.page}:{self.line}"

    @property
    def kind(self) -> str | None:
        """How it is tested, or None if its fence does not say."""
        marks = set(self.marks)
        if self.marks.get("not-run"):
            return "not-run"
        if self.language == "sh" and marks in ({"serve"}, {"as-in"}):
            return min(marks)
        if self.language == "sh" and marks <= {"status", "retry"}:
            return "sh"
        if (self.language, marks) in (("text", {"output"}), ("yaml", {"prometheus"})):
            return min(marks)
        if self.language in ("toml", "json") and marks <= {"file"}:
            return self.language
        if self.language == "python" and not marks:
            return "python"
        return "data" if marks == {"file"} else None

    @property
    def commands(self) -> list[str]:
        lines = (line.partition("  #")[0].strip() for line in self.text.splitlines())
        return [line for line in lines if line and not line.startswith("#")]


def parsed(page: str, text: str) -> list[Block]:
    blocks = []
    for fenced in _FENCED.finditer(text):
        language, *words = shlex.split(fenced[3]) or [""]
        marks = dict(word.partition("=")[::2] for word in words)
        blocks.append(
            Block(page, text.count("\n", 0, fenced.start()) + 1, language, marks, fenced[4])
        )
    return blocks


def blocks_of(page: str) -> list[Block]:
    return parsed(page, (ROOT / page).read_text())


def prose_of(page: str) -> str:
    return _FENCED.sub("", (ROOT / page).read_text())


def anchors_of(page: str) -> set[str]:
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def shows(printed: str, expected: str) -> bool:
    """Whether the expected lines were printed, in order, however they were spaced."""
    rest = " ".join(printed.split())
    for line in expected.splitlines():
        pattern = ".*?".join(re.escape(" ".join(part.split())) for part in line.split("..."))
        if not (match := re.search(pattern, rest)):
            return False
        rest = rest[match.end() :]
    return True
