"""Games that a user gives as a `Simulator`: guarding, sizing, listing and checking them."""
