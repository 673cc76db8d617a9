"""Small pieces of the sentences that users read. It needs the standard library alone."""


def counted(count: int, noun: str) -> str:
    """Such as "1 region" or "1,200 regions"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
