# The large VAR on every GPU of a machine. Each draws its own noise, and their gradients are averaged.
out: runs/large_var_multi_gpu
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
  accelerator: gpu
  devices: -1
  strategy: ddp
  max_steps: 20000
  callbacks:
    - class_path: torchstatvar.inference.Plateau
      init_args: {window: 50, tolerance: 30}
