"""The fused layout for any payoff operator and any number of players."""
