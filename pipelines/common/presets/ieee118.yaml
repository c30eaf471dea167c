# The IEEE 118-bus grid with PMUs on its eleven 345 kV buses, under the benchmark's demand. Its case is exact.
name: ieee118
grid: case118
history: benchmark
uncertainty: {enabled: false}
