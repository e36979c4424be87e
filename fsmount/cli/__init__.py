"""The command line. Modules here import heavy code inside commands, so help starts fast."""
