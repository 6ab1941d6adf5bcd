"""Long arrays are worked on in runs, to bound the memory or to stay in the cache."""


def runs(count: int, length: int) -> list[slice]:
    """Slices of this length, and a shorter last one, that cover `count` items."""
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]
