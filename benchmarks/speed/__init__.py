"""Speed and memory, each beside a peer or floor: python -m benchmarks.speed [PART...]"""
