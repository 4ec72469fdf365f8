"""Search: new games made from a game's subgames, and what is built on their solves."""
