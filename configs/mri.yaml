# Simulated multi-coil MRI of photographs. Pass train400 as --data and bsd68 as --test_data.
experiment: mri
data: null
test_data: null
steps: 1500
batch: 1
learning_rate: 1.0e-2
validate_every: 100
short:
  steps: 2
  validate_every: 1
  validation: 1
  side: 8
  coils: 2
  stages: 2
  filters: 4
  size: 3
  tol: 0.5
  moves: 0
