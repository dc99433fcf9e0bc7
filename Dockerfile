# One image for every role. It keeps to what the classic builder understands.
ARG BASE_IMAGE=python:3.11-slim
# Where pip runs. Any image with the same Python will do, such as one that holds wheels or a compiler.
ARG BUILD_IMAGE=${BASE_IMAGE}

# A stage of its own, so that other edits of pyproject.toml do not install the dependencies again.
FROM ${BUILD_IMAGE} AS requirements
COPY pyproject.toml /
RUN python -c "import tomllib; print(*tomllib.load(open('/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
    > /requirements.txt

FROM ${BUILD_IMAGE} AS venv
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
RUN python -m venv --without-pip /opt/venv

FROM venv AS dependencies
COPY --from=requirements /requirements.txt /
COPY requirements.lock /
# Test suites, C headers and Arrow's network server are never loaded.
RUN pip --python /opt/venv/bin/python install --quiet --no-compile \
        --requirement /requirements.txt --constraint /requirements.lock \
    && cd /opt/venv/lib/python*/site-packages \
    && find . -type d -name tests -prune -exec rm -r {} + \
    && rm -rf pyarrow/include pyarrow/src pyarrow/*flight*

FROM venv AS package
COPY . /source
RUN pip --python /opt/venv/bin/python install --quiet --no-deps /source

FROM ${BASE_IMAGE}
ENV PATH=/opt/venv/bin:$PATH PYTHONUNBUFFERED=1 MPLCONFIGDIR=/tmp/matplotlib
COPY --from=dependencies /opt/venv /opt/venv
# A read-only container cannot cache bytecode, and the base image has none. Importing compiles just what the
# roles load, and shows that it still loads after the trimming above.
RUN python -c "import argparse, concurrent.futures.thread, gzip, secrets, sqlite3, tomllib, \
charset_normalizer, msgpack, msgspec, numpy.ma, numpy.random, prometheus_client, pyproj, threadpoolctl, \
paho.mqtt.client, pyarrow.compute, pyarrow.csv, pyarrow.parquet, starlette.applications, zmq.auth.thread, \
scipy.linalg, scipy.sparse.csgraph, scipy.sparse.linalg, scipy.spatial, scipy.special, \
uvicorn.protocols.http.auto" \
    && mkdir /state && chown 10001:10001 /state
COPY --from=package /opt/venv /opt/venv
# Nor could it keep the shards' machine code.
RUN python -m codedtrack.common.native.precompile codedtrack.common.schemes.shards.deferred_update
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENTRYPOINT ["codedtrack"]
CMD ["--help"]
