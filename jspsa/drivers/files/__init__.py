"""What jspsa stores: the archive format, checkpoints and saved studies."""
