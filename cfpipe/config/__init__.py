"""The typed schema, the presets, and the reading of config files."""
