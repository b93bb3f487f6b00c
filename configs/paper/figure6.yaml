# Figure 6: signed distance interpolation. Supply the mesh:  --set data.file=/path/to/laocoon.stl
task: surface
data: {file: laocoon.stl}
kernel: {nu: 0.5, length_scale: 0.01}   # of the mesh's longest side
regularization: {per_site: 1e-8}
trend: none
solver: {rtol: 5e-9}
surface:
  surface_points: 500000                # or 'vertices', as in the paper, if the mesh has that many
  offset_points: 0
  box_points: 250000
  box: bounding
  padding: 0.006
  levels: [-5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5]
  level_unit: 0.004                     # of the longest side; leave out for the mesh's own units
evaluate: {grid: [500, 500, 500]}
