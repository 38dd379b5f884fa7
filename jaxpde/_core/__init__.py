"""The equation and the scheme. Nothing here knows of analysis or of any method."""
