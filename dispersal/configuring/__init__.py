"""How a configuration changes, and which of several holds. No I/O."""
