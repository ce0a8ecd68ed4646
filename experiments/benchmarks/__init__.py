"""Benchmarks: rdsim beside its peers, in one run. Each checks the answers before it shows the times."""
