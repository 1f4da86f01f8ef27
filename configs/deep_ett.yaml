# python -m experiments.deep.ett --config configs/deep_ett.yaml
name: ETTh1
split: test
horizon: 96
seeds: [0, 1, 2]
model: {dim: 7, periods: [24, 168]} # dim has no default: one hidden series for each observed
fit: {}
