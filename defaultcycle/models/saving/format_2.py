"""What a fit of format 2 left to be worked out on loading, and later formats store."""

from typing import Any

import pandas

from defaultcycle.migration.labels import in_natural_order, is_default, is_withdrawn, key, rank


def grades_in_format_2(arguments: dict[str, Any]) -> list[Any]:
    """Return a migration model's grades as they were ordered: by an agency's exact labels, or else in natural order."""
    labels = [
        *pandas.unique(arguments["design"]["endog"].dropna()),
        *pandas.unique(arguments["options"]["rating_from"][1]),
    ]
    default = key(arguments["settings"]["default"])
    labels = [label for label in labels if pandas.notna(label) and key(label) != default and not is_withdrawn(label)]
    if all(rank(label) or is_default(label) or key(label).endswith("/ld") for label in labels):
        return sorted(labels, key=lambda label: rank(label) or (0, 0))
    return in_natural_order(labels)
