# Every step of the study in seconds, with too few draws to mean anything.
out: runs/study_quick
sizes: [3]
test_rows: 40
scored: 3
horizons: [1, 2, 4, 8]
fit: {lags: 4, chains: 2, draws: 40, warmup: 40, seed: 0}
nuts: {cores: 1, max_tree_depth: 4}
models:
  Exchangeable: {prior: Exchangeable}
  Minnesota: {prior: "Minnesota(own=0.5, cross=0.5)"}
  Semi-conjugate: {prior: SemiConjugate}
  Vague: {prior: Vague}
  MLE: {method: mle, root: cholesky}
  Tight Minnesota: {prior: "Minnesota(own=0.04, cross=0.01)"}
  Adaptive: {prior: Adaptive}
  White noise: null
