"""What is known of a volume's health without reading its data, and the next step."""
