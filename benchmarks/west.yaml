# MATPOWER's 10,000 buses, with every default.
name: west
grid: case_ACTIVSg10k
