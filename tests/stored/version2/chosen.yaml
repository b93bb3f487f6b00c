# Stopped by a signal after the choice of its parameters.
data: {file: small.csv}
kernel: {family: matern, nu: 1.5}
evaluate: {points: targets.csv}
report: false
output: chosen
