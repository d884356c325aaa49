# The shipped prior against total variation. Pass train400 as --data, bsd68 as --test_data and levin09 as --kernels.
experiment: inverse_problems
data: null
test_data: null
kernels: null
short:
  validation: 1
  side: 8
  angles: 4
  tol: 0.5
  moves: 0
