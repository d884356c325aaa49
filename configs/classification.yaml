# A torchvision classifier with and without a TV layer. Pass yaleb10 as --data, or a name as --dataset.
experiment: classification
data: null
dataset: null
seeds: [0, 1, 2]
side: 32
blocks: 1
steps: 2000
batch: 24
learning_rate: 5.0e-3
validate_every: 200
short:
  seeds: null
  steps: 2
  batch: 4
  validate_every: 1
  images: 40
  side: 16
