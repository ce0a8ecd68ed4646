"""What is made from a result: figures, animations, other formats and reports."""
