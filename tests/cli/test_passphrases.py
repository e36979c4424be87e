"""The same words open a volume, however a keyboard or an editor encodes them."""

import os
import unicodedata

import pytest

from dispersal.base import keys
from dispersal.local.key_file import read_key_file

MASTER = bytes(range(32))
WORDS = "süße Crème"
SPELLINGS = {
    "composed": unicodedata.normalize("NFC", WORDS).encode(),
    "decomposed": unicodedata.normalize("NFD", WORDS).encode(),
    "mixed": "su\u0308ße Crème".encode(),
    "no-break space": "süße\u00a0Crème\n".encode(),
    "trailing blanks": f"{WORDS} \n  \n".encode(),
    "latin-1": WORDS.encode("latin-1") + b"\n",
    "notepad": f"{WORDS}\r\n".encode("utf-8-sig"),
    "powershell": f"{WORDS}\r\n".encode("utf-16"),
}


@pytest.fixture(autouse=True)
def cheap_scrypt(monkeypatch):
    monkeypatch.setattr(keys, "SCRYPT_LOG_COST", 4)


def from_file(tmp_path, data):
    (tmp_path / "key").write_bytes(data)
    return read_key_file(tmp_path / "key")


def wrapped_as_in_format_1(passphrase):
    return keys.WrappedKey(bytes(16), 4, keys._crypt(passphrase, bytes(16), 4, MASTER, True))


@pytest.mark.parametrize("given", SPELLINGS)
@pytest.mark.parametrize("made_with", ["composed", "decomposed", "mixed", "notepad"])
def test_any_spelling_opens_a_new_volume(tmp_path, made_with, given):
    wrapped = keys.wrap(MASTER, from_file(tmp_path, SPELLINGS[made_with]), os.urandom)
    assert keys.unwrap(wrapped, from_file(tmp_path, SPELLINGS[given])) == MASTER
    assert keys.unwrap(wrapped, b"susse Creme") is None


@pytest.mark.parametrize("data", [*SPELLINGS.values(), b"\xff\xfe\x00", b"\x00\x80\n", b"a\tb\n"])
def test_the_file_that_made_a_volume_opens_it_in_either_format(tmp_path, data):
    given = from_file(tmp_path, data)
    for wrapped in (wrapped_as_in_format_1(given), keys.wrap(MASTER, given, os.urandom)):
        assert keys.unwrap(wrapped, given) == MASTER


@pytest.mark.parametrize("made_with", [SPELLINGS["decomposed"], WORDS.encode("latin-1")])
def test_a_volume_of_format_1_opens_with_the_composed_form(made_with):
    assert keys.unwrap(wrapped_as_in_format_1(made_with), SPELLINGS["composed"]) == MASTER
