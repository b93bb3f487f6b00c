task: fit
data: {file: ../small.csv, outliers: auto, geographic: false}
kernel: {family: matern, nu: 0.5, length_scale: 1.0, anisotropy: false, variance: auto}
regularization: 0.0009765625
trend: constant
operator: {method: fmm}
preconditioner: {method: multiscale, neighbors: 30, landmarks: 0, tolerance: 1.0e-06,
  spectral_error: false, local_solver: auto}
solver: {method: cg, rtol: 1.0e-10, atol: 0.0, max_iterations: 1000, restart: 200,
  checkpoint_seconds: 60.0}
samplets: {}
uncertainty: auto
evaluate:
  points: ../targets.csv
  grid: [1540, 2]
  bounds:
  - [0.0, 4.0]
  - [1.0, 3.0]
  gradient: false
  std: false
seed: 0
report: false
output: .
