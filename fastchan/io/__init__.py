"""File formats, for the commands. Internal."""
