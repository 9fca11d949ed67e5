"""The user's form: its declaration, the balance that it implies, and its lowering to a program."""
