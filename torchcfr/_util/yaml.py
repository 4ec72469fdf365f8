"""YAML and JSON files that people write."""

from itertools import count
from pathlib import Path
from typing import Any

from torchcfr._util.text import at_line, read_text
from torchcfr.errors import InputError

MOST_DEPTH = 5


class Text(str):
    """A scalar, which knows its `line`."""

    line: int


def read_yaml(path: Path, remedy: str, most_characters: float = float("inf")) -> dict[str, Any]:
    """A table of tables, lists and `Text`.

    Scalars stay text: to YAML 1.1, the range 88:1 is 5,281, the infoset 01 is 1 and No is false.
    """
    import yaml

    def convert(node: Any, depth: int) -> Any:
        line = node.start_mark.line + 1
        if isinstance(node, yaml.ScalarNode):
            text = Text(node.value)
            text.line = line
            return text
        # An alias is converted again at each use, so a short file could take very long.
        if depth > MOST_DEPTH or next(counter) > len(source):
            raise at_line(path, line, f"a table nests or repeats. {remedy}")
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        table = {}
        for key, value in node.value:
            if (name := str(convert(key, depth + 1))) in table:
                raise at_line(path, key.start_mark.line + 1, f"{name} is given twice. {remedy}")
            table[name] = convert(value, depth + 1)
        return table

    source, counter = read_text(path).expandtabs().replace("\xa0", " "), count()
    if len(source) > most_characters:
        raise InputError(f"{path} has over {most_characters:,} characters. {remedy}")
    try:
        root = yaml.compose(source, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        line = mark.line + 1 if (mark := getattr(error, "problem_mark", None)) else 1
        raise at_line(path, line, f"{getattr(error, 'problem', 'not YAML')}. {remedy}") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} has no keys. {remedy}")
    return convert(root, 0)
