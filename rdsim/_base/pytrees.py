"""Marks the fields of a registered dataclass that decide what is compiled, and are not traced."""

STATIC = {"static": True}
