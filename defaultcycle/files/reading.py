"""The record of how a file was read."""

from typing import Any, Self


class Reading(dict[str, Any]):
    """What `read_table` puts in ``table.attrs["reading"]``. ``docs/reference/files.md`` lists its keys.

    It holds built-in values only, so that the table can still be saved as Parquet.
    """

    def __deepcopy__(self, memo: Any) -> Self:
        """Share the record, which pandas would otherwise copy in every operation on the table."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain dict, so that a pickled table opens without this package."""
        return dict, (dict(self),)
