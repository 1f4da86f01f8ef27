# Section 5 of Heaps (2023):  python -m experiments.study --config configs/study.yaml
out: runs/study
sizes: [3, 10, 20]    # the first m columns
test_rows: 40
scored: 3             # the first columns: GDP, consumer prices and the federal funds rate
horizons: [1, 2, 4, 8]
fit: {lags: 4, chains: 4, draws: 1000, seed: 0}
nuts: {sampler: nutpie, cores: 1}
models:
  Exchangeable: {prior: Exchangeable}
  Minnesota: {prior: "Minnesota(own=0.5, cross=0.5)"}
  Semi-conjugate: {prior: SemiConjugate}
  Vague:
    prior: Vague
    at:               # by size: its posterior takes hundreds of leapfrog steps a draw
      10: {chains: 2, draws: 400, warmup: 200, max_tree_depth: 8}
      20: {chains: 2, draws: 200, warmup: 150, max_tree_depth: 8}
  MLE: {method: mle, root: cholesky}
  Tight Minnesota: {prior: "Minnesota(own=0.04, cross=0.01)"}
  Adaptive: {prior: "Adaptive(own_lags=False, sigma=HierarchicalSigma(factors=0))"}
  White noise: null
