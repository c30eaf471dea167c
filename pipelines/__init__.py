"""One module or package for each user job, their `common`, and a thin command line."""
