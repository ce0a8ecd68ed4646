"""What is to be solved: expressions, models, geometry and cases, and the files that they come from."""
