# Stopped by a signal before its level sets.
task: surface
data: {file: cube.csv}
kernel: {length_scale: 0.5}
preconditioner: {neighbors: 12}
surface: {surface_points: vertices, offset: 0.0625, box_points: 0, padding: 0.25}
evaluate: {grid: 13}
report: false
output: surface
