"""Evaluating a policy by play: head-to-head matches, and bounds from learned best responses."""
