# Two machines with four GPUs each. Start one process for each GPU, with srun or torchrun.
accelerator: cuda
devices: 4
num_nodes: 2
strategy: ddp
precision: 32
