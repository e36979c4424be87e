"""The FUSE mount: its handlers, its background duties and its control socket."""
