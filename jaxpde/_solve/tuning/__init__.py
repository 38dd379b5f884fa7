"""`tune`: the shape of σ0, then its scale and `p`, by gradient descent."""
