"""The built-in engine: latent values integrated out, and the remaining posterior sampled."""
