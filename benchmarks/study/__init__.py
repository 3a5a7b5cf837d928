"""How soon and how well pslb decides: python -m benchmarks.study [PART...]"""
