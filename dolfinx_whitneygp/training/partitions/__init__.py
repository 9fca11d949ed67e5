"""A steady scalar from data alone, as in the paper. `reductor` orders the stages."""
