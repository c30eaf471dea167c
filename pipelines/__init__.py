"""One module or package for each user job, their `plumbing`, and a thin command line."""
