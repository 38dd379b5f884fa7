"""The paper's scheme on a model that needs no basis."""
