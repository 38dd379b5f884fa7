"""The paper's least-squares Monte Carlo."""
