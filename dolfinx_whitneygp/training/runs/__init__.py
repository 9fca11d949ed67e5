"""A circuit in time from data alone. `reductor` orders the stages."""
