"""Between the user's words and Hydra: quoting, and Hydra's errors in one line."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from torchcfr.errors import InputError, unknown
from torchcfr.experiment.catalogue import RESERVED, arguments, store_config
from torchcfr.experiment.settings import PATHS, SAVED, Settings

FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
# Values that are text, whatever commas, brackets and equals signs they hold.
TEXT = (*PATHS, *FOLDERS, "game.spec", "resume")
GROUPS = ("game", "algo", "launcher")
FIXED = "hydra.job.config.override_dirname.exclude_keys"  # the keys that all jobs share
FIRST = "first"  # the name of the config that `with_first_choices` makes


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quoted(key: str, text: object) -> str:
    return f"{key}={_quote(str(text))}"


def quote_text(override: str, sweep: bool) -> str:
    """Quote what Hydra's grammar would misread. In a sweep, commas outside brackets still split."""
    key, _, value = override.partition("=")
    if not value and override.endswith("=") and key in TEXT:  # as an unset shell variable gives
        raise InputError(f"{key}= is empty. Give it a value, or drop it.")
    if key in FOLDERS:  # shells expand ~ only after a key without dots
        value = os.path.expanduser(value)
    if not value or value.startswith(("'", '"', "glob(", "choice(")) or "${" in value:
        return override
    if key in GROUPS:
        if "(" in value:
            hint = f"openspiel game.spec={value!r}" if key == "game" else f"NAME {key}.KEY=VALUE"
            raise InputError(f"{key} takes a name, not {value!r}. Write {key}={hint}.")
        return f"{key}={','.join(_quote(name.strip()) for name in value.split(','))}"
    if key_of(override) in TEXT and value != "null":
        swept = sweep and not key.startswith(("hydra.", "resume"))
        items = split_list(value) if swept else [value]
        return f"{key}={','.join(map(_quote, items))}"
    if not sweep and key.startswith("game."):
        with suppress(HydraException):
            if not is_sweep(override):
                return override
        return quoted(key, value)
    return override


def is_sweep(override: str) -> bool:
    return OverridesParser.create().parse_override(override).is_sweep_override()


def value_of(override: str) -> Any:
    return OverridesParser.create().parse_override(override).value()


def with_first_choices(overrides: Sequence[str], name: str) -> str:
    """A primary config whose game and algorithm are the first of those that are swept.

    Hydra tries a sweep's fixed overrides on the defaults, where algo.beta, say, does not exist.
    """
    defaults: list[object] = [name, "_self_"]
    for override in overrides:
        key, _, value = override.partition("=")
        if key in ("game", "algo") and "," in value and "(" not in value:
            defaults.append({f"override {key}": value.partition(",")[0].strip("'\"")})
    store_config(FIRST, {"defaults": defaults})
    return FIRST


def explain(error: Exception) -> str:
    """An error that the input caused, as a cause and a remedy."""
    text = str(error)
    if isinstance(error, InputError):
        return text
    if isinstance(error, OSError) and error.strerror:
        fault = f"Cannot use {error.filename or 'the folder'}: {error.strerror}"
        return f"{fault}. Check the path, its permissions and the disk."
    if isinstance(error, yaml.YAMLError):
        return f"A config is not valid YAML: {text}. Mend that line."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the argument {error.override!r}. Write KEY=VALUE, and put a value with "
            "spaces or brackets in inner quotes: KEY=\"'VALUE'\"."
        )
    if isinstance(error, MissingConfigException) and error.options is not None:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        extra = name.partition("_")[0]
        if group == "hydra/launcher" and extra in ("joblib", "submitit"):
            return f"The {extra} launcher is not installed. Run: pip install hydra-{extra}-launcher"
        choices = [option for option in error.options if option != SAVED]
        hint = " For other OpenSpiel games, write game=openspiel game.spec=NAME."
        message = unknown({"algo": "algorithm"}.get(group, group), name, choices, most=100)
        return f"{message}{hint * (group == 'game')}"
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{ambiguous[1]} has several values. Add -m to sweep over them, or give one."
    key, cause = re.match(r"Could not override '(.*)'", text), error.__cause__
    if key and isinstance(cause, OmegaConfBaseException) and cause.parent_node:
        prefix, node = str(cause.full_key).rpartition(".")[0], cause.parent_node
        keys = [f"{prefix}.{k!s}".lstrip(".") for k in node if k not in (*RESERVED, "source")]
        return str(unknown("setting", key[1], keys))
    first = text.strip().partition("\n")[0].rstrip(".")
    return f"{first}. Check the arguments against --help."


def one_line(message: object) -> str:
    return " ".join(str(message).split())


def as_overrides(settings: Settings) -> AbstractContextManager[None]:
    """In the block, errors name arguments as the command takes them: algo.gamma=2, not gamma=2."""
    keys = ((group, key) for group in ("game", "algo") for key in arguments(settings[group]))
    return renaming({key: f"{group}.{key}" for group, key in keys if key not in settings})


@contextmanager
def renaming(names: Mapping[str, str]) -> Iterator[None]:
    """In the block, replace the arguments that an `InputError` mentions by their `names`."""
    try:
        yield
    except InputError as error:
        # A plain word is an argument only before "=", and none is inside an OpenSpiel string.
        words = r"(?<!\S)(\w+(?==)|\w+_\w+)"
        error.args = (re.sub(words, lambda word: names.get(word[0], word[0]), str(error)),)
        raise


def split_list(text: str) -> list[str]:
    """Split at the commas outside brackets, so that a game's parameters stay with it."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return items


def _quote(text: str) -> str:
    plain = re.fullmatch(r"(?!(null|true|false|nan|inf)$)[a-z][\w+./-]*", text, re.I | re.ASCII)
    return text if plain else QuotedString(text, Quote.single).with_quotes()
