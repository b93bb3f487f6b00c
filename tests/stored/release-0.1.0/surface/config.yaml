task: surface
data: {file: ../cube.csv, geographic: false}
kernel: {family: matern, length_scale: 0.5, anisotropy: auto, variance: auto}
regularization: 1.0e-06
trend: constant
operator: {method: fmm}
preconditioner: {method: multiscale, neighbors: 12, landmarks: 0, tolerance: 1.0e-06,
  spectral_error: false}
solver: {method: cg, rtol: 1.0e-06, atol: 0.0, max_iterations: 1000, restart: 200,
  checkpoint_seconds: 60.0}
samplets: {}
evaluate: {grid: 13, tolerance: 0.0001, gradient: false, std: false}
surface:
  surface_points: vertices
  box_points: 0
  offset: 0.0625
  box: grid
  levels: [0.0]
  padding: 0.25
  write_grid: true
seed: 0
report: false
output: .
