import gc
import os
import re

from hypothesis import settings

pytest_plugins = ["browsing"]

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Hundreds of processes are started, and each would compile the project anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("PSLB_TEST_FORK", "1")  # Not so in the benchmarks, which weigh processes.
os.environ["NO_PROXY"] = os.environ["no_proxy"] = "127.0.0.1,localhost"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk all the libraries that the tests import.


def pytest_collection_modifyitems(items):
    """Those that wait for servers go first, so that the quick ones fill the end."""
    first = ["test_guides.py", "broker", "service", "monitoring", "cli"]
    ranks = {name: rank for rank, name in enumerate(first)}
    items.sort(key=lambda item: ranks.get(re.split("/|::", item.nodeid)[1], len(first)))
