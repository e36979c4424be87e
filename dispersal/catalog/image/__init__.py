"""The bytes of the catalog's SQLite file: a hash tree of blocks, in memory and on the local disk.

SQLite reads and writes an `ImageFile` (vfs), which keeps what it wrote in memory. Freezing that
gives an `Image`, which never changes. Hashing an image's changes gives its `Tree`, and comparing
two trees finds what changed without reading the rest. That is how a `BlockFile` in the state
directory and a checkpoint on the backends are both brought up to date. A block that comes back
from either is checked against the tree before SQLite sees it.
"""
