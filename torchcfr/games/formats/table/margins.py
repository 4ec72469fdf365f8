"""Rows and columns that sum up the payoffs, such as `Total` or `Row min`. They are no actions."""

import re
from collections.abc import Callable

import numpy as np

_AXIS = r"(?:rows?|col(?:umn)?s?)"
_STATISTIC = (
    r"min(?:im(?:um|a))?|max(?:im(?:um|a))?|worst|best|av(?:era)?ge?|mean|median|sums?|totals?"
    r"|summe|gesamt|mittelwert|durchschnitt|somme|moyenne|suma|promedio|media|totale"
)
# Names that no action has.
_MARGIN = re.compile(
    rf"(?:{_AXIS}|grand) ?(?:{_STATISTIC})|(?:{_STATISTIC}) ?(?:of |in |per )?(?:the )?{_AXIS}"
    r"|max ?i?min|min ?i?max|security level|expected (?:payoff|value|utility)|probabilit(?:y|ies)"
)
_TOTAL = re.compile(r"totals?|sum")
# Names that an action may have too, as in Good, Bad and Average.
_PERHAPS_MARGIN = re.compile(rf"(?:{_STATISTIC})(?: (?:payoff|value|case))?")
_STATISTICS: tuple[Callable[..., np.ndarray], ...] = np.min, np.max, np.mean, np.median, np.sum


def is_margin(name: str, last: bool) -> bool:
    """Whether its name alone shows that a row or column is one."""
    return bool(_MARGIN.fullmatch(words := _words(name)) or (last and _TOTAL.fullmatch(words)))


def find_margin(names: list[str], payoffs: np.ndarray) -> int | None:
    """The first row of `payoffs` [rows, columns] that is one, by its name and its numbers."""
    suspect = np.array([bool(_PERHAPS_MARGIN.fullmatch(_words(name))) for name in names])
    actions = payoffs[~suspect]
    statistics = _STATISTICS if suspect.any() and len(actions) > 1 else ()
    summaries = [statistic(actions, axis=0) for statistic in statistics]
    for at, name in enumerate(names):
        if is_margin(name, last=at == len(names) - 1):
            return at
        if suspect[at] and any(_rounds_to(summary, payoffs[at]) for summary in summaries):
            return at
    return None


def margin_fault(kind: str, name: str) -> str:
    return (
        f"The {kind} {name!r} looks like a summary of the other {kind}s, not an action. Remove it, "
        "or rename it if it is an action."
    )


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _rounds_to(exact: np.ndarray, shown: np.ndarray) -> bool:
    """Whether they agree as far as the decimals of `shown` go."""
    decimals = next((count for count in range(9) if (shown.round(count) == shown).all()), 9)
    return np.allclose(shown, exact, rtol=1e-9, atol=0.5 / 10**decimals)
