"""All that is learned from measurements: the instruments, and the prior."""
