"""What a run shows and leaves behind: tables, figures, TensorBoard events and result files."""
