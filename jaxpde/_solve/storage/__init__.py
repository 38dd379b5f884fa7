"""Saved solutions. `files.py` is the place to start, and docs/saving.md describes the format."""
