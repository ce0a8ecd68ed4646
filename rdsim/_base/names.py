"""What happens when two things in one result would have the same name."""

from collections.abc import Collection


def free_name(name: str, taken: Collection[str], ignore_case: bool = False) -> str:
    """The name that comes second gives way, by trailing underscores. A result's attributes record the outcome."""
    fold = str.lower if ignore_case else str
    while fold(name) in map(fold, taken):
        name += "_"
    return name
