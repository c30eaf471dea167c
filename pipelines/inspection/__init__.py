"""`dense inspect`: how an input is understood, before any work is done."""
