"""What a game and a policy are, and their scores."""
