"""How wrong an answer may be. `model` says how the parts make a band."""
