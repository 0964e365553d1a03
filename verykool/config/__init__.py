"""YAML in, a validated and immutable spec out."""
