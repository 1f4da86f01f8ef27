# python -m experiments.sequences.silverbox --config configs/silverbox.yaml
# Two and a half hours. For a short look add, say: --seconds 20 --trial_seconds 5 --seeds [0]
out: runs/silverbox
seconds: 600
trial_seconds: 45
rates: [0.01, 0.03, 0.1]
seeds: [0, 1, 2]
training: {batch: 4, window: 768, burn_in: 150}
models: # about 2,500 parameters each
  dense: {depth: 4, width: 8, states: 8, hidden: 24}
  diagonal: {depth: 4, width: 8, states: 12, hidden: 24}
  unconstrained: {depth: 4, width: 8, states: 8, hidden: 24}
  gru: {hidden: 27}
