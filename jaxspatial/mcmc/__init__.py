"""Running chains: warm-up, blocks, devices, checkpoints, kept latent draws and NUTS."""
