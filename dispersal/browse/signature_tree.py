"""A file's signature from those of its pages, by the concatenation rule of Litwin and Schwarz,
"Algebraic Signatures for Scalable Distributed Data Structures"."""

from collections.abc import Iterator
from itertools import islice

from blake3 import blake3

from dispersal.algebra.signature import SIGNATURE_BYTES, combine
from dispersal.assembly.volume import Volume
from dispersal.base import keys
from dispersal.catalog.view import Inode, Page, View
from dispersal.files.pages import DIGEST_BYTES

_FOLD_PAGES = 4096


def file_signature(volume: Volume, view: View, inode: Inode) -> str:
    """80 hex digits: the signature of the content, then a keyed digest that makes it trustworthy.

    Reads no data. On a volume being written, stage dirty pages first and hold the catalog's lock.
    """
    hasher = blake3(_number(inode.size), key=keys.derive(volume.catalog.digest_key, "file"))
    folded, page_bytes = bytes(SIGNATURE_BYTES), volume.configuration.page_bytes
    pages: Iterator[tuple[int, Page]] = view.all_pages(inode.map, 0, inode.page_count(page_bytes))
    while batch := list(islice(pages, _FOLD_PAGES)):
        hasher.update(b"".join(_number(index) + page.digest for index, page in batch))
        folded = combine([(0, folded), *((i * page_bytes, page.signature) for i, page in batch)])
    return folded.hex() + hasher.hexdigest(DIGEST_BYTES)


def _number(value: int) -> bytes:
    return value.to_bytes(8, "little")
