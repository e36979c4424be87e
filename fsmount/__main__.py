"""`python -m fsmount` is another spelling of `python -m strewfs`."""

import runpy

runpy.run_module("strewfs", run_name="__main__")
