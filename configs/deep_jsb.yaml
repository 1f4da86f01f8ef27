# python -m experiments.deep.jsb --config configs/deep_jsb.yaml
split: test
seeds: [0, 1, 2]
dim: 12
lags: 1
parts: {previous: true, width: 192, reader_width: 128, dropout: 0.3}
fit: {steps: 4000, batch_size: 8, lr: 0.004, weight_decay: 0.3}
