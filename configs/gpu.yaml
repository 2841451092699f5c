# One GPU. Add it to any fit: torchdyad fit --config configs/gpu.yaml --edges ... --out ...
accelerator: cuda
devices: 1
precision: 32  # for the path; the pilot and the standard errors stay in float64
