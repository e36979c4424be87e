"""Files as programs see them: names, attributes and content."""
