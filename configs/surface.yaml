# A watertight surface from a built-in mesh. For your own scan: data: {file: scan.ply}
task: surface
data: {shape: trefoil}
surface: {levels: [-0.2, 0, 0.2]}
evaluate: {grid: 120}
output: ../results/surface
