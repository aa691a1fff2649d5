# For scripts/inspection.py. The settings were chosen on the validation part of the magnetic tiles.
settings:
  # Files whose names start alike under this pattern, as tile12_a.png and tile12_b.png do, show one
  # physical specimen, and stay in one part. Any other file is a specimen of its own.
  specimen: '(tile|road|part)\d+'
  size: 160  # every picture is resized to this square; a multiple of 16
  backbone: resnet18.a1_in1k  # from timm
  images: 96  # drawn from each source: good ones, real defects, and each transform
  steps: 200
  batch_size: 12
  learning_rate: 0.01

shots: [0, 1, 5]  # real defects of each kind
seeds: [0, 1, 2, 3, 4, 5]

# A recipe lists the transforms that put defects into good pictures. All pictures are then flipped,
# cropped and jittered. Foreign textures come from samples/, or a transform's `textures: FOLDER`.
baselines:
  Flips, crops and jitter alone: []
  CutPaste: [{transform: CutPaste, area: [0.02, 0.4], jitter: 0.4}]
  Perlin blending: [&perlin {transform: PerlinBlend, octaves: 1, opacity: [0.7, 1]}]
  Copy and paste: [&paste {transform: CopyPaste, count: [2, 5], stretch: 1.8}]
  Copy and paste with Perlin blending: [*paste, *perlin]

recipes:
  RandomTextureReplace: [&replace {transform: RandomTextureReplace}]
  RandomDefectTransfer: [&transfer {transform: RandomDefectTransfer}]
  RandomDefectTransfer without lighting or cut: [{transform: UnblendedTransfer}]
  RandomDefectTransfer with RandomTextureReplace: [*transfer, *replace]
