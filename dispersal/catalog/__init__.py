"""The catalog: names, attributes and signature maps in SQLite. All SQL lives here."""
