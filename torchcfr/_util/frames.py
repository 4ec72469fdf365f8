"""Tables for pandas, which is optional."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame


def data_frame(records: Iterable[Mapping[str, Any]], numbers: Iterable[str] = ()) -> "DataFrame":
    """A row for each record. In the columns of `numbers`, None becomes NaN."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it: pip install pandas") from None
    frame = pandas.DataFrame(records)
    return frame.astype({column: float for column in numbers if column in frame})
