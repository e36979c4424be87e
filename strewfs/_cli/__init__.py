"""The `strewfs` command: parsing its arguments, and all printing."""
