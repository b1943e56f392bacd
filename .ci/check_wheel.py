"""Checks a wheel's contents, and prints its dependencies pinned to their lower bounds."""

import email
import sys
import zipfile

with zipfile.ZipFile(sys.argv[1]) as wheel:
    names = wheel.namelist()
    metadata = email.message_from_bytes(wheel.read(next(n for n in names if "/METADATA" in n)))

assert "-py3-none-" in sys.argv[1]
assert {"jaxsketch/py.typed", "jaxsketch/kernels/libjaxsketch_kernels.so"} <= set(names)
assert all(name.startswith("jaxsketch") and not name.endswith((".cc", ".h")) for name in names)
for requirement in metadata.get_all("Requires-Dist", []):
    if "extra" not in requirement:
        print(requirement.replace(">=", "=="))
