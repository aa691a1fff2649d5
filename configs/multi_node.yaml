# Compaction on two nodes of eight GPUs each, which must all see the same folders.
# Start it as any Lightning script: with srun, with torchrun, or on each node with
# MASTER_ADDR, MASTER_PORT and NODE_RANK set.
method: InverseSynthesis
settings:
  size: 128
input: samples
output: out/compactions
controls: auto
num_workers: 2
trainer:
  accelerator: gpu
  devices: 8
  num_nodes: 2
  strategy: ddp
