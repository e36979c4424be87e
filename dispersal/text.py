"""Names and sizes as text for people."""

import re

_UNSAFE = re.compile(r"[^\x20-\x7e]")
_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")


def printable(text: str) -> str:
    """One line that no terminal acts on. Bytes that were not UTF-8 show as \\xNN."""
    return _UNSAFE.sub(_escape, text)


def path_text(path: bytes) -> str:
    """Printable, and no two paths give the same text, since backslashes are doubled."""
    return printable(path.decode(errors="surrogateescape").replace("\\", "\\\\"))


def size_text(size_bytes: float) -> str:
    for unit in _UNITS:
        if size_bytes < 1000 or unit == _UNITS[-1]:
            break
        size_bytes /= 1024
    return f"{size_bytes:.0f} B" if unit == "B" else f"{size_bytes:.1f} {unit}"


def _escape(match: re.Match[str]) -> str:
    if match[0].isprintable():
        return match[0]
    is_raw_byte = "\udc80" <= match[0] <= "\udcff"
    raw = match[0].encode(errors="surrogateescape" if is_raw_byte else "surrogatepass")
    return "".join(f"\\x{byte:02x}" for byte in raw)
