"""Names and sizes as text for people."""

import os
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


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def duration_text(seconds: float) -> str:
    for unit, size_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{max(0, seconds):.0f} s"


def portable_path(path: str) -> str:
    """The text that a path's bytes spell in UTF-8, which is the same under every locale."""
    try:
        return os.fsencode(path).decode()
    except UnicodeError:
        return path


def native_path(portable: str) -> str:
    """Undoes `portable_path`, for this process's locale.

    A name that was typed in the locale's own encoding is found too, if it exists.
    """
    native = os.fsdecode(portable.encode(errors="surrogateescape"))
    if native != portable and not os.path.lexists(native) and os.path.lexists(portable):
        return portable
    return native


def _escape(match: re.Match[str]) -> str:
    if match[0].isprintable():
        return match[0]
    is_raw_byte = "\udc80" <= match[0] <= "\udcff"
    raw = match[0].encode(errors="surrogateescape" if is_raw_byte else "surrogatepass")
    return "".join(f"\\x{byte:02x}" for byte in raw)


def parse_size(text: str) -> int:
    """`64KiB`, `10M` and `1.5GB` all count in powers of 1024. Raises ValueError."""
    match = re.fullmatch(r"(\d{1,20}(?:\.\d+)?) ?(?:([KMGTP])I?)?B?", text.strip().upper())
    if match is None:
        raise ValueError(f"{text!r} is not a size; write it like 64KiB or 10M")
    return int(float(match[1]) * 1024 ** (" KMGTP".index(match[2] or " ")))


def parse_duration(text: str) -> float:
    """In seconds. Raises ValueError."""
    match = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?([smhdw]?)", text.strip().lower())
    if match is None:
        raise ValueError(f"{text!r} is not a duration; write it like 90s or 7d")
    return float(match[1]) * {"m": 60, "h": 3600, "d": 86400, "w": 604800}.get(match[2], 1)
