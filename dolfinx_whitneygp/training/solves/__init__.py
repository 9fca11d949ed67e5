"""A dataset as the tables that every reductor trains on: samples, or steps in time."""
