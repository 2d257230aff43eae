#!/bin/sh
# Install this checkout into the official DOLFINx image. Both container recipes run it.
set -eu

# VTK draws off screen through EGL.
apt-get -qq update
DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends \
    libegl1 libegl-mesa0 libgl1-mesa-dri
rm -rf /var/lib/apt/lists/*

# Without the extra [binary], which would overwrite the image's own DOLFINx.
PATH=/dolfinx-env/bin:$PATH
python3 -m pip install --no-cache-dir "$(dirname "$0")/.."
