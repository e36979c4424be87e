"""The rule by which a bound backend knows its own place from any other."""

from collections.abc import Iterable

from backends.protocol import LABEL_PREFIX, RETIRED_SUFFIX, WrongBackend, is_object_name
from backends.safeguard import safeguard


def is_label(name: str) -> bool:
    return (
        name.startswith(LABEL_PREFIX) and is_object_name(name) and not name.endswith(RETIRED_SUFFIX)
    )


@safeguard("label-check")
def require_label(url: str, label_prefix: str, names: Iterable[str], putting: str = "") -> str:
    """The label that shows the place to be ours, among the `names` under `labels/`.

    Raises WrongBackend if there is none, unless the call is `putting` our label on a place that
    has no label at all; then the answer is empty.
    """
    labels = [name for name in names if is_label(name)]
    if ours := [name for name in labels if name.startswith(label_prefix)]:
        return max(ours)
    if labels:
        raise WrongBackend(
            f"backend {url} now has the label of another slot or volume; "
            "check which disk is mounted there"
        )
    if not putting.startswith(label_prefix):
        raise WrongBackend(f"backend {url} has no label (is the disk mounted?)")
    return ""
