"""From the user's UFL to a `FineForm`. `translate` orders the stages."""
