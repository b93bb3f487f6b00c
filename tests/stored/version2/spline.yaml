# Stopped by a signal during the solve.
data: {file: small.csv}
kernel:
  family: thin_plate
  plus: [{family: spherical, length_scale: [2, 1], weight: 0.5}]
regularization: 0.0625
preconditioner: {neighbors: 8, landmarks: 0}
solver: {rtol: 1e-10}
evaluate: {points: targets.csv}
report: false
output: spline
