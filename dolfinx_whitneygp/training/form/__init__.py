"""The stages that put the user's form in the circuit."""
