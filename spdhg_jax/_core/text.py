"""The wording that messages share."""

from collections.abc import Iterable


def printable(text: object, limit: int = 300) -> str:
    """Text from outside, made safe for one line of a terminal."""
    escaped = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
    return escaped if len(escaped) <= limit else f"…{escaped[-limit:]}"


def dimensions(shape: Iterable[int]) -> str:
    return "×".join(str(n) for n in shape) or "a single number"


def axis_list(names: Iterable[str]) -> str:
    return ",".join(name or "1" for name in names)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
