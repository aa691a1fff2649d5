# A compaction of every image, on one CPU core. --trainer.devices 4 uses four.
method: InverseSynthesis
settings:
  size: 128
input: samples
output: out/compactions
controls: auto  # or a folder of control maps with the images' names
