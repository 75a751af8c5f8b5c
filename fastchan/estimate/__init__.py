"""Channel estimators, one method a file."""
