"""Writing strategies by name, as CSV and JSON. docs/format.md defines the files."""
