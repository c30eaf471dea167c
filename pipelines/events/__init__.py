"""The record of an event: what the estimates showed around it, kept on disk and written as a report."""
