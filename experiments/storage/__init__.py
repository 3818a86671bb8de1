"""What goes on disk: the output folder and its manifest, tables, checkpoints and format versions."""
