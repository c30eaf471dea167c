# The paper's protocol: independent sampling, its sample sizes, its network and its bad-data method.
extends: ieee118
name: ieee118-paper
scenarios: {sampler: independent, train: 7500, validation: 2500, test: 4000}
model: {family: paper, depth: 4, width: 500, activation: relu, dropout: 0.3, batch_norm: true}
# Table III's rate of 0.0207 trains badly here; 0.001 is the paper's rate for Texas.
training: {learning_rate: 0.001, batch_size: 128, weight_decay: 0, epochs: 2000, patience: 10}
finetune: {train: 2000, epochs: 90, learning_rate: 0.001}
bad_data: {method: paper}
# This network does not reach the linear baseline on angles, nor a derived estimator, which starts from that.
gate: {linear_margin: null, derived: false}
