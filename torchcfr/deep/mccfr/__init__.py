"""Monte Carlo CFR in compiled code: one traversal and one table, over the rules of each kind."""
