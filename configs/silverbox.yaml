# python -m experiments.sequences.silverbox --config configs/silverbox.yaml
# Three hours. For a short look add, say: --seconds 20 --trial_seconds 5 --seeds [0]
out: runs/silverbox
seconds: 600
trial_seconds: 30
rates: [0.003, 0.01, 0.03, 0.1]
rate_limit: 0.03 # a short trial favours a rate that is too high for a full run
seeds: [0, 1, 2]
training: {batch: 4, window: 768, burn_in: 150}
models: # about 1,280 parameters each
  dense: {width: 8, states: 16, hidden: 42}
  diagonal: {width: 8, states: 30, hidden: 42}
  unconstrained: {width: 8, states: 16, hidden: 42}
  gru: {hidden: 19}
