"""The published experiments (`make reproduce`) and the speed benchmarks (`make bench`)."""
