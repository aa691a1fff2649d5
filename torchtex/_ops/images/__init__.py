"""Image operations: features, pyramids, windows and blurs."""
