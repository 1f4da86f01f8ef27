# python -m experiments.sequences.ett --config configs/ett.yaml
sets: [ETTh1, ETTh2]
split: test
horizons: [96, 192, 336, 720]
fit:
  lags: 0
  periods: [24, 168]
  method: mle
  tolerance: 0.1 # a tenth of a standard error
  standard_errors: false
