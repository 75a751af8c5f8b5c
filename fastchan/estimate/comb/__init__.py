"""Estimators for combs of pilots, which work on the least-squares gains received / sent at the pilots."""
