"""The storage node: an HTTP service next to the data. See docs/nodes.md."""
