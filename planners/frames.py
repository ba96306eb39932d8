"""Tables as pandas data frames. pandas is optional, and is loaded at the first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas


def frame(columns: Mapping[str, Any]) -> "pandas.DataFrame":
    """Return a data frame with these columns, in this order."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            'to_frame() needs pandas. Run pip install pandas, or pip install ".[frames]" in a '
            "checkout of queueing-envs.",
            name="pandas",
        ) from error
    return pandas.DataFrame(dict(columns))
