"""Monte Carlo CFR with tables."""
