# A VAR(4) of a few hundred series. Point it at yours with --data.series FILE.
out: runs/large_var
draws: 200
model:
  class_path: torchstatvar.inference.VARModule
  init_args:
    lags: 4
    prior: Adaptive
    guide: kronecker
data:
  series: ../shared/data/fred_qd.csv
trainer:
  accelerator: cpu
  max_steps: 20000
  callbacks:
    - class_path: torchstatvar.inference.Plateau
      init_args: {window: 50, tolerance: 30}
