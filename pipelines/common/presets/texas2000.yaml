# The synthetic Texas grid with PMUs on its 120 buses at 500 kV, each bus following its own area's year of load.
name: texas2000
grid: case_ACTIVSg2000
history: texas
scenarios: {train: 7500, validation: 1200, test: 2000, events: 2000}
uncertainty: {enabled: false}
power_flow: {switch_shunts: true, max_failed_share: 0.01}
model: {width: 256}
training: {epochs: 20, learning_rate: 0.002}
finetune: {train: 3000, validation: 400, test: 400, events: 1000, epochs: 2, learning_rate: 0.0005}
