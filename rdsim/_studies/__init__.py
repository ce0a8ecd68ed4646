"""The questions that users ask of a case, one package for each."""
