# The run whose files lie in version1/. They must open in every later release: never rewrite them.
data: {file: table.csv}
kernel: {nu: 0.5, length_scale: 0.25}
regularization: 0.01
preconditioner: {neighbors: 5, landmarks: 0}
evaluate: {points: table.csv}
report: false
output: version1
