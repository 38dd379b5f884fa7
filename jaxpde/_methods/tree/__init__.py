"""The paper's scheme with exact expectations."""
