"""Reading what a utility recorded: histories, snapshots and switching logs."""
