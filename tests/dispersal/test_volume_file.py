import codecs

import pytest

from backends.protocol import StrewfsError
from dispersal.local import volume_file
from dispersal.local.volume_file import VolumeFile

TEXT = f"""id = "{"ab" * 16}"
secrecy = "keyless"
backends = [
    "~/disk one/",
    "../données",
    "s3://bucket/prefix/?region=x",
]
"""


def load(tmp_path, data):
    (tmp_path / "v.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return volume_file.load(tmp_path / "v.toml")


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.encode("utf-16"),
        TEXT.replace("ab", "AB"),
    ],
)
def test_each_way_of_saving_gives_the_same_volume(tmp_path, monkeypatch, data):
    monkeypatch.setenv("HOME", "/home/someone")
    places = ("/home/someone/disk one", f"{tmp_path.parent}/données", "s3://bucket/prefix?region=x")
    assert load(tmp_path, data) == VolumeFile(b"\xab" * 16, "keyless", places)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (
            TEXT.replace("backends", "bakends"),
            "line 3: unknown key 'bakends'; did you mean 'backends'",
        ),
        (TEXT + "k = 4\n", "line 8: unknown key 'k'"),
        (TEXT.replace("keyless", "keyles"), "line 2: secrecy must be"),
        (TEXT.replace("abab", "zz", 1), "line 1: the id"),
        (TEXT.replace("s3:", "s4:"), "line 6: unknown kind of backend"),
        (TEXT.replace('one/",', 'one/"'), "line 5"),
        (TEXT.encode("cp1252"), "line 5: this is not UTF-8"),
        (TEXT.replace("../données", "~/disk one"), "listed twice"),
        ("", "'id' is missing"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, data, complaint):
    with pytest.raises(StrewfsError, match=complaint):
        load(tmp_path, data)


def test_any_path_survives_saving_and_loading(tmp_path):
    volume = VolumeFile(bytes(16), "none", ('/a "b"\\c\n\x7f', "/日本 語"))
    volume_file.save(tmp_path / "v.toml", volume, replace=False)
    assert volume_file.load(tmp_path / "v.toml") == volume
