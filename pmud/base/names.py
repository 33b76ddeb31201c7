"""Names from other makers' devices, which may be blank or repeated."""

from collections.abc import Sequence


def distinct(names: Sequence[str]) -> list[str]:
    """Names of which no two are the same. A repeated one gets a number."""
    found: dict[str, None] = {}
    counts: dict[str, int] = {}
    for name in (each.strip() or "unnamed" for each in names):
        numbered = name
        while numbered in found:
            counts[name] = counts.get(name, 1) + 1
            numbered = f"{name} ({counts[name]})"
        found[numbered] = None
    return list(found)
