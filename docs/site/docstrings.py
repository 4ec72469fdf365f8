"""A Griffe extension that turns the package's plain docstrings and field comments into Markdown."""

import re
from itertools import takewhile

import griffe

ARGUMENT = re.compile(r"^([a-z_]+(?:, [a-z_]+)*): ", re.MULTILINE)
MARKUP = re.compile(r"(`[^`]*`)|([\[\]*])")


class PlainDocstrings(griffe.Extension):
    def on_attribute_instance(self, *, attr, agent, **_):
        """A field is described by the comment after it, or by those just above."""
        lines = agent.code.splitlines()
        above = (line.strip() for line in reversed(lines[: attr.lineno - 1]))
        comments = [line[2:] for line in takewhile(lambda line: line.startswith("# "), above)]
        text = lines[attr.endlineno - 1].partition("  # ")[2] or " ".join(reversed(comments))
        if text and not attr.docstring:
            attr.docstring = griffe.Docstring(text, parent=attr)

    def on_function(self, *, func, **_):
        """A dataclass's private fields stay out of its signature."""
        for name in [own.name for own in func.parameters if own.name.startswith("_")]:
            del func.parameters[name]

    def on_object(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = "\n\n".join(map(_paragraph, obj.docstring.value.split("\n\n")))


def _paragraph(text):
    if text.startswith(">>> "):
        return f"```pycon\n{text}\n```"
    if text.startswith("    "):  # an equation or code
        return text
    # Brackets are shapes and stars are products, not links and emphasis.
    text = MARKUP.sub(lambda found: found[1] or f"\\{found[2]}", text)
    return ARGUMENT.sub(r"- `\1`: ", text) if ARGUMENT.match(text) else text
