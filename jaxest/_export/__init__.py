"""A filter as C, and as an FMU around that. The fixed parts of the C are in `templates`."""
