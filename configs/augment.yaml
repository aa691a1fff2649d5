# Offline augmentation: new samples of every image, in the same class folders.
method: GraphcutSynthesis
settings:
  size: 224
  patch_size: 96  # well below size, or a sample of a large image is a mere crop
  mirror: true
input: samples
output: out/augmented
samples: 4
seed: 0
