# Any base with `python3` (3.11 or later) and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# Optional dependencies to include. "" makes a smaller image.
ARG EXTRAS="xlsx delta"
# The dependencies come first, so that a change to the source reuses their layer.
# If docker/wheels holds any wheel, the build takes everything from there and needs no network.
# Bytecode is compiled now because a read-only root would have it compiled at every start.
COPY pyproject.toml constraints.txt docker/wheels /inputs/
RUN set -eu; cd /inputs; \
    export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_FIND_LINKS=/inputs PIP_ONLY_BINARY=:all:; \
    if ls | grep -q '\.whl$'; then export PIP_NO_INDEX=1; fi; \
    python3 -m venv /tools; \
    python3 -m venv --without-pip /opt/nestgrad; \
    python3 -c 'import sys, tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
extras = [each for name in sys.argv[1:] for each in project["optional-dependencies"][name]]; \
print(*project["dependencies"], *extras, sep="\n")' $EXTRAS > requirements.txt; \
    /tools/bin/pip install --quiet --constraint constraints.txt hatchling; \
    /tools/bin/pip --python /opt/nestgrad/bin/python install --quiet --no-compile \
        --constraint constraints.txt --requirement requirements.txt; \
    find /opt/nestgrad/lib -type d -name tests -prune -exec rm -r {} +; \
    rm -rf /opt/nestgrad/lib/*/site-packages/pyarrow/include; \
    python3 -m compileall -q -j 0 --invalidation-mode unchecked-hash /opt/nestgrad/lib

COPY . /source
RUN set -eu; cd /source; \
    /tools/bin/hatchling build --target wheel; \
    /tools/bin/pip --python /opt/nestgrad/bin/python install --quiet --no-index --no-deps dist/*.whl; \
    install -D -m 644 -t /opt/nestgrad/docker docker/*.py

FROM ${BASE_IMAGE}
ENV PATH=/opt/nestgrad/bin:/usr/local/bin:/usr/bin:/bin HOME=/tmp PYTHONUNBUFFERED=1 \
    NESTGRAD_LISTEN=0.0.0.0:50051 NESTGRAD_HTTP=0.0.0.0:8080
# A number, because Kubernetes cannot tell from a name that the user is not root.
USER 10001:10001
EXPOSE 50051 8080
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-I", "-S", "/opt/nestgrad/docker/healthcheck.py"]
ENTRYPOINT ["nestgrad"]
COPY --from=build /opt/nestgrad /opt/nestgrad
