from pathlib import Path

import pytest

from backends import locate
from backends.budget import Budget, budget_of
from backends.protocol import StrewfsError
from backends.s3.address import parse

HERE = Path("/srv/a b&c")


def test_typed_files_are_stored_by_their_absolute_paths():
    url = locate.from_typed("s3://bucket/p?region=r&ca=tls/../ca.pem", HERE)
    assert (parse(url).ca_path, parse(url).region) == ("/srv/a b&c/ca.pem", "r")
    assert locate.from_typed(url, Path("/elsewhere")) == url
    node = locate.from_typed("nodes://host:1?token-file=token&ca=/ca.pem", Path("/srv"))
    assert node == "nodes://host:1?token-file=/srv/token&ca=/ca.pem"


@pytest.mark.parametrize("typed", ["gdrive:photos", "user@nas:/backup", "s3:/bucket"])
def test_remote_of_another_tool_is_not_taken_for_a_directory(typed):
    with pytest.raises(StrewfsError, match="rclone or ssh remote"):
        locate.from_typed(typed, HERE)
    assert locate.from_typed(f"./{typed}", HERE) == locate.normalise(typed, HERE)


@pytest.mark.parametrize(
    ("options", "budget"),
    [
        ("", Budget()),
        ("budget=1.5GiB", Budget(bytes_per_month=3 << 29)),
        ("budget=5%&budget-requests=900", Budget(share_per_month=0.05, requests_per_month=900)),
        ("budget=0", Budget(bytes_per_month=0)),
    ],
)
def test_budget_is_read_from_the_url(options, budget):
    parse(f"s3://bucket?{options}")
    assert budget_of(f"s3://bucket?{options}") == budget
