"""Classes that take the place of other tools' own. Each module is imported by name; see docs/drop-ins.md."""
