# The deep state-space model, on windows of the example table. `series` is the number of columns.
out: runs/deep
model:
  class_path: torchstatvar.inference.VariationalModule
  init_args:
    model:
      class_path: torchstatvar.models.DeepStateSpace
      init_args: {series: 3, dim: 2, lags: 2, observations: student_t}
    learning_rate: 0.01
data:
  series: torchstatvar/data/us_macro.csv
  window: 50
  batch_size: 2
trainer:
  accelerator: auto
  devices: 1
  max_steps: 5000
  callbacks:
    - class_path: torchstatvar.inference.Plateau
