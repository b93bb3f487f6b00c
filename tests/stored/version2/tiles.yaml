# Stopped by a signal after two of its three grid tiles.
data: {file: small.csv}
kernel: {nu: 0.5, length_scale: 1}
regularization: 0.0009765625
solver: {rtol: 1e-10}
evaluate: {points: targets.csv, grid: [1540, 2], bounds: [[0, 4], [1, 3]]}
report: false
output: tiles
