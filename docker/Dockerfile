# Build from the top of the checkout: docker build -f docker/Dockerfile -t dolfinx_ddgoal .
# The steps live in scripts, so that the tests can run them without Docker.
ARG BASE_IMAGE=dolfinx/dolfinx:v0.11.0
FROM ${BASE_IMAGE}

COPY . /opt/dolfinx_ddgoal
RUN PIP_NO_CACHE_DIR=1 /opt/dolfinx_ddgoal/docker/install

# Without --user, a container runs as root, which Open MPI must be told to accept.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# The demos write here: mount a folder on it.
RUN install -d -m 1777 /output
WORKDIR /output
ENTRYPOINT ["/opt/dolfinx_ddgoal/docker/entrypoint"]
CMD ["demo"]
