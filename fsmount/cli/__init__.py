"""Only the old address of the command line, which is in `strewfs._cli`."""
