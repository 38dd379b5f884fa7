"""Where the generator is probed, and what its derivatives there say about a scheme."""
