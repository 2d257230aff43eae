# From the top of the checkout:
#   docker build -f docker/Dockerfile -t gpe-dolfinx .
#   docker run --rm --shm-size 1g --user "$(id -u):$(id -g)" -v "$PWD:/data" gpe-dolfinx \
#       mpirun -n 2 gpe-dolfinx mott --cells 400 --steps 32
# Another base, given with --build-arg BASE=..., must have apt, a C compiler, and on its PATH a
# python3 with DOLFINx and an mpirun.
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM $BASE

WORKDIR /opt/gpe-dolfinx
COPY pyproject.toml README.md LICENSE ./
COPY gpe_dolfinx gpe_dolfinx
COPY cases cases
COPY docker/install.sh docker/

# Compiled forms and kernels are cached under HOME, which any --user must be able to write.
RUN sh docker/install.sh \
    && useradd --uid 10001 --no-create-home --home-dir /home/gpe gpe \
    && install -d -m 1777 /home/gpe /data
ENV HOME=/home/gpe
USER 10001
WORKDIR /data

CMD ["gpe-dolfinx", "--help"]
