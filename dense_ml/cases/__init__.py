"""Reading case files: MATPOWER, pandapower, PSS/E, CGMES and UCTE."""
