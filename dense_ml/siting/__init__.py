"""Where the next PMUs help most."""
