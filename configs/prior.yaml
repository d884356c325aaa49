# The shipped prior. Pass train400 as --data.
experiment: prior
data: null
steps: 2200
batch: 4
crop: 44
learning_rate: 3.0e-2
knots: [[40, 1.0], [1200, 0.5], [1600, 0.4166666666666667], [1620, 0.15]]
validate_every: 200
short:
  steps: 2
  knots: null
  validate_every: 1
  validation: 1
  batch: 2
  crop: 8
  filters: 8
  pools: 4
  size: 3
