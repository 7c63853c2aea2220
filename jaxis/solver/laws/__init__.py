"""The families of proposals: how each is first guessed, refitted, guarded and exported."""
