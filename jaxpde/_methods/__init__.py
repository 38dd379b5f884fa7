"""The ways of taking the scheme's expectations. No method imports another."""
