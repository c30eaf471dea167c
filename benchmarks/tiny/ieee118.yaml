extends: ieee118
scenarios: {train: 2000, validation: 400, test: 200, events: 400}
model: {width: 32}
training: {epochs: 4}
finetune: {train: 1000, validation: 200, test: 200, events: 400, epochs: 2}
tuning: {trials: 1, space: {width: [8, 16], depth: [1, 2]}}
gate: {topologies: 0}
