"""What the benchmarks run in other processes: peers, load generators and two plugins."""
