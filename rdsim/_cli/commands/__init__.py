"""One module per command, each exposing `command`. They import the API inside the function, so that
`rdsim --help` loads no JAX."""
