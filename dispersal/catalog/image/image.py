"""The catalog's file at one moment. Taking one costs nothing; its changes are hashed on demand."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from dispersal.base.envelope import Malformed
from dispersal.catalog.image.blocks import BLOCK_BYTES, pack
from dispersal.catalog.image.tree import Tree


class Changes(NamedTuple):
    base: "Image"
    blocks: Mapping[int, bytes]
    block_count: int


class Image:
    """Its content never changes, only the form that it is kept in, so any thread may use it."""

    def __init__(self, form: Tree | Changes) -> None:
        self._form = form
        self.block_count = form.block_count

    @classmethod
    def of(cls, parts: Iterable[bytes]) -> "Image":
        blocks = dict(enumerate(split(parts)))
        return cls(Changes(cls(Tree()), blocks, len(blocks)))

    def read(self, number: int) -> bytes:
        form = self._form
        while isinstance(form, Changes):
            if (data := form.blocks.get(number)) is not None:
                return data
            form = form.base._form
        return form.read(number)

    def tree(self) -> Tree:
        base, layers = self._layers()
        if layers:
            newest = {n: data for layer in reversed(layers) for n, data in layer.blocks.items()}
            blocks = {n: pack(data) for n, data in newest.items() if n < self.block_count}
            self._form = base = base.with_blocks(blocks, self.block_count)
        return base

    @property
    def base(self) -> Tree:
        """The tree under the changes that are not hashed yet."""
        return self._layers()[0]

    def read_from(self, tree: Tree) -> None:
        """Use an equal tree from now on, such as one that was saved."""
        assert tree.root.digest == self.tree().root.digest
        self._form = tree

    def release(self) -> None:
        """Nothing to do: an image lets go of what it reads from when it is dropped."""

    def _layers(self) -> tuple[Tree, list[Changes]]:
        form, layers = self._form, []
        while isinstance(form, Changes):
            layers.append(form)
            form = form.base._form
        return form, layers


def split(parts: Iterable[bytes]) -> Iterator[bytes]:
    for part in parts:
        if len(part) % BLOCK_BYTES:
            raise Malformed("the catalog is not made of whole blocks")
        yield from (part[at : at + BLOCK_BYTES] for at in range(0, len(part), BLOCK_BYTES))
