"""ReBeL: self-play that learns the leaf values of its own search (Brown et al. 2020)."""
